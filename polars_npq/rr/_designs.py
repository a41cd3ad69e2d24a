"""The signatures of the named randomizations, and the checks of their arguments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._engine.spec.spec import Column, column
from polars_npq._mixtures.randomization import BOUNDS, Randomization

Chance: TypeAlias = float | Column


def _named(name: str, **arguments: Any) -> Randomization:
    numbers, columns, shown = {}, {}, []
    for argument, value in arguments.items():
        if isinstance(value, str | pl.Expr):
            columns[argument] = column(argument, value)
            if columns[argument].meta.has_multiple_outputs():
                raise ValueError(f"{argument} must be one column; got {value}")
        elif checks.is_number(value):
            numbers[argument] = checks.number(argument, value)
            holds, words = BOUNDS[argument]
            if not holds(np.array(numbers[argument])):
                raise ValueError(f"{argument} must be {words}; got {value!r}")
        else:
            raise TypeError(
                f"{argument} must be a number, a column name or an expression; got {value!r}"
            )
        shown.append(repr(value) if isinstance(value, str) else str(value))
    made = Randomization(name, f"npq.rr.{name}({', '.join(shown)})", numbers, columns)
    if not columns:
        made.chances()
    return made


def warner(p: Chance) -> Randomization:
    """Return Warner's randomization: people confirm or deny a statement or its opposite.

    Parameters
    ----------
    p
        The chance of getting "I have the trait", and not "I do not have the trait". It
        may lie on either side of ½, and 1 is a direct question.

    See Also
    --------
    crosswise : The same arithmetic, with no device.

    Examples
    --------
    >>> df = pl.DataFrame({"yes": [True] * 38 + [False] * 62})
    >>> round(df.npq.rr_estimate("yes", "mean", npq.rr.warner(0.7))["estimate"][0], 6)
    0.2
    """
    return _named("warner", p=p)


def crosswise(p: Chance) -> Randomization:
    """Return the crosswise randomization: people say whether two answers are the same.

    One question is the sensitive one and the other is harmless. Code "the same", which is
    both yes or both no, as 1, and "different" as 0.

    Parameters
    ----------
    p
        The chance of yes to the harmless question. It may lie on either side of ½, and 1
        is a direct question.

    See Also
    --------
    triangular : A randomization with the same two questions and a safe answer.

    Examples
    --------
    >>> df = pl.DataFrame({"same": [True] * 65 + [False] * 35})
    >>> round(df.npq.rr_estimate("same", "mean", npq.rr.crosswise(0.25))["estimate"][0], 6)
    0.2
    """
    return _named("crosswise", p=p)


def triangular(p: Chance) -> Randomization:
    """Return the triangular randomization: people say if either of two answers is yes.

    One question is the sensitive one and the other is harmless. Code "at least one yes"
    as 1, and "both no" as 0.

    Parameters
    ----------
    p
        The chance of yes to the harmless question. 0 is a direct question.

    See Also
    --------
    crosswise : A randomization with the same two questions, in which neither answer is safe.

    Examples
    --------
    >>> npq.rr_sample_size(npq.rr.triangular(0.25), prevalence=0.1, half_width=0.03)
    1665
    """
    return _named("triangular", p=p)


def forced(yes: Chance, no: Chance) -> Randomization:
    """Return forced response: a device may dictate the answer.

    Any randomization of a yes-or-no question can be written in this way, so with columns it
    serves a study that mixes them.

    Parameters
    ----------
    yes, no
        The chances of being told to say yes, and to say no. The others tell the truth.
        With both at 0 it is a direct question. More generally they are the chances that a
        true no is recorded as yes, and a true yes as no, so their sum may exceed 1:
        `crosswise(p)` is `forced(1 - p, 1 - p)` for any p.

    See Also
    --------
    unrelated : A randomization in which the others answer a harmless question.

    Examples
    --------
    >>> df, die = pl.DataFrame({"yes": [1] * 26 + [0] * 74}), npq.rr.forced(1 / 6, 1 / 6)
    >>> round(df.npq.rr_estimate("yes", "mean", die)["estimate"][0], 6)
    0.14
    """
    return _named("forced", yes=yes, no=no)


def unrelated(p: Chance, rate: Chance) -> Randomization:
    """Return the unrelated-question randomization, where that question's rate is known.

    Parameters
    ----------
    p
        The chance of getting the sensitive question. 1 is a direct question.
    rate
        The share who say yes to the unrelated one.

    See Also
    --------
    polars_npq.frame : Its `rr_estimate` takes two samples where the rate is not known.

    Examples
    --------
    >>> df, july = pl.DataFrame({"yes": [1] * 10 + [0] * 50}), npq.rr.unrelated(0.5, 1 / 12)
    >>> round(df.npq.rr_estimate("yes", "mean", july)["estimate"][0], 6)
    0.25
    """
    return _named("unrelated", p=p, rate=rate)


def local_dp(
    epsilon: Chance, categories: int | Column | Sequence[Any]
) -> Randomization:
    """Return randomized response over several categories, for local differential privacy.

    The true category is reported e^ε times as often as each of the others.

    Parameters
    ----------
    epsilon
        The privacy parameter ε. A smaller one adds more noise.
    categories
        How many there are. The `rr_` methods then take a Boolean that says whether one
        chosen category was reported. Or list the categories, as numbers or labels, and
        they take the reports themselves. `Variable.proportions` gives their whole table.

    See Also
    --------
    warner : The same for two categories, by the chance of the truth.

    Examples
    --------
    >>> tally = pl.DataFrame({"app": list("abcd"), "n": [3550, 2500, 2050, 1900]})
    >>> design = npq.rr.local_dp(1, 4)
    >>> share = tally.npq.rr_estimate(pl.col("app") == "a", "mean", design, counts="n")
    >>> round(share["estimate"][0], 4)
    0.5994
    """
    if isinstance(categories, str | pl.Expr) or checks.is_number(categories):
        return _named("local_dp", epsilon=epsilon, categories=categories)
    labels = checks.listed("categories", categories)
    if len(labels) < 2 or len(set(labels)) < len(labels) or None in labels:
        raise ValueError(
            f"categories must list at least two labels, once each; got {categories!r}"
        )
    made = _named("local_dp", epsilon=epsilon, categories=len(labels))
    text = f"{made.text.rpartition(', ')[0]}, {labels!r})"
    return replace(made, text=text, labels=tuple(labels))
