"""A check of the answers against the decoy, which catches answers in another coding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from polars_npq._arrays.segments import add_at
from polars_npq._base.types import Array
from polars_npq._mixtures.mixing import Mixing
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Fold

# An answer is far too rare if it has under this share of the count that the decoy alone
# would give it, and if chance would do that this seldom.
_FAR_BELOW = 0.5
_SELDOM = 1e-5
_DECOY = (
    "the decoy alone would give it; check that decoy= is coded as the answers are, and "
    "check the chance in design="
)
_NAMED = "chance alone would give it; check the chances, and the answers' coding"


def count_answers(
    n_groups: int, columns: Mapping[str, str], mixing: Mixing, decoy: Sequence[Array]
) -> Fold[list[Array]]:
    """Return the fold that counts each of the decoy's distinct answers, by variable.

    `columns` has each variable's name for the user. A named randomization allows no other answers.
    """
    known = [np.unique(answers) for answers in decoy]

    def add(tables: list[Array], batch: Batch) -> None:
        for table, name, values in zip(tables, columns, known, strict=True):
            if len(values):
                place = np.searchsorted(values[:-1], batch[name])
                hit = values.take(place) == batch[name]
                if mixing.randomization is not None and not hit.all():
                    # An Enum's categories come as their positions.
                    labelled = isinstance(mixing.decoy_answers[0], str)
                    stray = "another" if labelled else float(batch[name][hit.argmin()])
                    raise ValueError(
                        f'{mixing.randomization.rule}; column "{columns[name]}" has {stray}'
                    )
                count = hit if batch.counts is None else hit * batch.counts
                add_at(table, batch.group * len(values) + place, count)

    return Fold(lambda: [np.zeros(n_groups * len(values)) for values in known], add)


def too_rare(
    mixing: Mixing, decoy: Sequence[Array], counts: Sequence[Array], n: Array
) -> Caveats:
    """Return a caveat for each variable's first answer that is far too rare.

    Everybody is randomized alike and independently, whatever the weights and clusters, so
    the decoy's addition to each count is binomial. Small groups are also judged together.
    """
    if not len(decoy[0]):
        return Caveats()
    from scipy import special

    def unlikely(count: Array, size: Array, chance: Array) -> Array:
        tail = special.betaincc(count + 1, size - count, chance)
        return (count < _FAR_BELOW * size * chance) & (tail < _SELDOM)

    caveats = Caveats()
    advice = _NAMED if mixing.randomization else _DECOY
    size = n[:, None]
    truth = 1 / mixing.coefficients
    for answers, table in zip(decoy, counts, strict=True):
        _, first, distinct = np.unique(answers, return_index=True, return_inverse=True)
        # The least chance of each answer. A negative chance of the truth takes from it.
        from_decoy = np.bincount(distinct, mixing.decoy_chances) * (1 - truth)
        least = from_decoy + truth.clip(max=0)
        count = table.reshape(len(n), -1)
        rare = unlikely(count, size, least)
        only_together = unlikely(count.sum(axis=0), size.sum(), least) & ~rare.any(
            axis=0
        )
        rare |= only_together & (count < _FAR_BELOW * size * least)
        if rare.any():
            j = rare.any(axis=0).argmax()
            text = (
                f"the answer {mixing.decoy_answers[first[j]]!r} is far rarer than the "
                f"{least[j]:.3g} of all answers that {advice}"
            )
            caveats.add(text, rare[:, j])
    return caveats
