"""U- and V-statistics of a user's own kernel, by summing over all tuples of rows.

Ordered tuples are listed, which symmetrises the kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from polars_npq._arrays.segments import offsets_of
from polars_npq._arrays.sorting import order_by_group
from polars_npq._base.types import Array
from polars_npq._mixtures.answers import ARM, Answers
from polars_npq._mixtures.means import Estimate
from polars_npq._rows.rows import COUNTS, WEIGHT, Batch
from polars_npq._topics.randomized_response.statistics import (
    from_averages,
    single_share,
    without_decoy,
)

Kernel: TypeAlias = Callable[..., Any]

# A few minutes' work.
MOST_TERMS = 1_000_000_000
_CHUNK_TERMS = 1 << 16


def kernel_statistic(
    answers: Answers, kernel: Kernel, degree: int, *, unbiased: bool
) -> Estimate:
    coefficients, (n_groups, n_samples) = (
        answers.mixing.arm_coefficients,
        answers.n.shape,
    )
    n_rows = answers.first_pass.n_rows.reshape(answers.n.shape).sum(axis=1)
    sizes = (n_rows + len(answers.mixing.decoy_chances)) * answers.complete
    distinct, repeats = np.unique(sizes, return_counts=True)
    count = sum(
        int(n) ** degree * int(r) for n, r in zip(distinct, repeats, strict=True)
    )
    if count > MOST_TERMS:
        raise ValueError(
            f"a kernel of degree {degree} on these rows needs {count:,} terms, and the limit "
            f"is {MOST_TERMS:,}; use a built-in statistic, or a random sample of the rows"
        )
    rows = answers.shares_and_decoy().load()
    rows = rows.take(answers.complete[rows.group])
    order = order_by_group(rows.group, n_groups)
    rows = rows if order is None else rows.take(order)
    variables = [rows[name] for name in answers.question.columns]
    values = variables[0] if len(variables) == 1 else np.column_stack(variables)
    arm, copies = rows[ARM], rows.columns.get(COUNTS, np.ones(len(rows)))
    signed = single_share(rows) * coefficients[arm]
    once = (arm < n_samples) & unbiased
    cell = rows.group * len(coefficients) + arm
    growth, growth_without = _growth(rows, cell, degree, once)

    firsts, offsets = offsets_of(sizes), offsets_of(sizes**degree)
    estimate, h = np.zeros(n_groups), np.zeros(len(rows))
    for start in range(0, count, _CHUNK_TERMS):
        index = np.arange(start, min(start + _CHUNK_TERMS, count))
        group = np.searchsorted(offsets, index, side="right") - 1
        index -= offsets[group]
        members = np.empty((degree, len(index)), dtype=np.intp)
        for k in range(degree):
            index, members[k] = np.divmod(index, sizes[group])
        members += firsts[group]
        # How many tuples of observations this tuple of rows stands for.
        ways = copies[members[0]]
        for k in range(1, degree):
            taken = (members[:k] == members[k]).sum(axis=0) * once[members[k]]
            ways = ways * (copies[members[k]] - taken)
        members, group, ways = (a[..., ways > 0] for a in (members, group, ways))
        if not len(group):
            continue
        # Which rows of a tuple share a sample, and so how many precede each there.
        same = arm[members][:, None] == arm[members]
        place = np.array([same[k, :k].sum(axis=0) for k in range(degree)])
        factors = signed[members] / growth[place, members]
        term = _evaluate(kernel, values, members) * ways
        np.add.at(estimate, group, term * factors.prod(axis=0))
        for k, row in enumerate(members):
            others = np.delete(signed[members], k, axis=0).prod(axis=0)
            apart = np.where(same[k], 1, growth[place, members]).prod(axis=0)
            beside = growth_without[same[k].sum(axis=0) - 1, row]
            np.add.at(h, row, term * others / (apart * beside * degree))

    scored = Batch({**rows.columns, "h": h / copies}, rows.group)
    samples = without_decoy(answers, answers.rows.of_batch(scored, n_groups))
    return from_averages(answers, estimate, samples, degree)


def _growth(rows: Batch, cell: Array, degree: int, once: Array) -> tuple[Array, Array]:
    """Return the weights that normalise tuples of distinct rows, by size and row.

    With Dᵣ the total weight of a sample's ordered r-tuples, they are Dᵣ₊₁/Dᵣ, and Dᵣ
    without the row itself. Both are 1 where rows may repeat.
    """
    share = single_share(rows)
    totals: list[Array] = [np.ones(len(rows))]
    without = totals.copy()
    for r in range(1, degree + 1):
        totals.append(np.bincount(cell, rows[WEIGHT] * without[-1])[cell])
        without.append(totals[-1] - r * share * without[-1])
    growth = np.array(totals[1:]) / np.array(totals[:-1])
    return np.where(once, growth, 1), np.where(once, without[:-1], 1)


def _evaluate(kernel: Kernel, values: Array, members: Array) -> Array:
    term = np.asarray(kernel(*values[members]), dtype=np.float64)
    if term.shape != members.shape[1:]:
        raise ValueError(
            "statistic must be vectorised, returning one number for each entry of its "
            f"arguments; for {members.shape[1]} entries it gave the shape {term.shape}"
        )
    if not (finite := np.isfinite(term)).all():
        at = finite.argmin()
        raise ValueError(
            f"statistic must return finite numbers; it gave {term[at]} for "
            f"{values[members[:, at]].tolist()}"
        )
    return term
