"""Why no weights reach a group's targets, in words that name the column or category."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polars_npq._base.types import Array
from polars_npq._inference.calibration.gram import generalised_inverse
from polars_npq._inference.calibration.ratios import Logit, RatioFunction
from polars_npq._inference.calibration.targets import CovariateColumns
from polars_npq._rows.caveats import Caveats

# A mean may miss its target by this fraction of its column's root mean square. Only nearly
# collinear columns come near that: the others are met to rounding.
_TOLERANCE = 1e-5
# A covariate is named as a cause if it has this fraction of the largest one's effect.
_NOTABLE = 0.1


class Failures:
    """The groups that are still `solvable`, and the `causes` that have ruled others out."""

    def __init__(
        self, covariates: CovariateColumns, function: RatioFunction, wanted: Array
    ) -> None:
        self._covariates = covariates
        self._function = function
        self.solvable = wanted.copy()
        self.causes = Caveats()

    def _note(self, groups: Array, blamed: Array, text: Callable[[Array], str]) -> None:
        """Rule out some groups. Those with equal rows of `blamed` share one text."""
        kinds, kind = np.unique(blamed, axis=0, return_inverse=True)
        for index, row in enumerate(kinds):
            mask = np.zeros_like(self.solvable)
            mask[groups[kind.ravel() == index]] = True
            self.causes.add(text(row), mask)
        self.solvable[groups] = False

    def _note_category(self, wrong: Array, text: str) -> None:
        """Blame each group's first category that is wrong."""
        groups = np.flatnonzero(wrong.any(axis=1) & self.solvable)
        name = self._covariates.indicator_name
        first = wrong[groups].argmax(axis=1)[:, None]
        self._note(groups, first, lambda row: text.format(name(row[0])))

    def _note_columns(
        self, groups: Array, effect: Array, text: Callable[[list[str]], str]
    ) -> None:
        """Blame the covariates that stand out in the (groups, covariates) effects."""
        inputs = list(self._covariates.spans)
        notable = effect >= _NOTABLE * effect.max(axis=1, keepdims=True)
        self._note(
            groups, notable, lambda row: text([inputs[j] for j in np.flatnonzero(row)])
        )

    def _columns(self, inputs: list[str]) -> str:
        *others, last = (f'"{self._covariates.inputs[key].name}"' for key in inputs)
        return f"columns {', '.join(others)} and {last}" if others else f"column {last}"

    def check_categories(self, weight: Array, target: Array) -> None:
        """Check each category alone, given its (groups, indicators) old and new weight."""
        self._note_category((weight == 0) & (target > 0), "{} has no rows")
        lower, upper = self._function.lower, self._function.upper
        ratio = target / weight
        outside = (ratio >= upper) | ((ratio <= lower) & (lower > 0))
        text = "the weight of {} would have to change by a ratio beyond the bounds"
        self._note_category(outside & (weight > 0), text)

    def check_numbers(self, one_sided: Array) -> None:
        """Rule out the groups in which a number lies wholly above its target, or below."""
        groups = np.flatnonzero(one_sided.any(axis=1) & self.solvable)
        if len(groups):
            inputs = list(self._covariates.x.numbers)
            first = one_sided[groups].argmax(axis=1)[:, None]
            text = "the target of {} lies outside the range of its values"
            self._note(
                groups, first, lambda j: text.format(self._columns([inputs[j[0]]]))
            )

    def check_consistency(self, gram: Array, target: Array) -> None:
        """Find the targets that no weights of any sign meet: those outside X′WX's span."""
        # A category may have lost its rows to another column's target of 0.
        weight = np.diagonal(gram, axis1=1, axis2=2)
        self._note_category(
            (weight == 0) & (target > 0), "{} has only rows that another target empties"
        )
        fitted = np.einsum("gij,gj->gi", generalised_inverse(gram), target)
        gap = target - np.einsum("gij,gj->gi", gram, fitted)
        size = target[:, self._covariates.x.constant].sum(axis=1)
        groups = np.flatnonzero(self.unmet(gram, gap, size) & self.solvable)
        scaled = self._scaled(gram[groups], gap[groups])
        spans = self._covariates.spans.values()
        effect = np.column_stack([scaled[:, span].max(axis=1) for span in spans])
        self._note_columns(groups, effect, self._contradiction)

    def _contradiction(self, inputs: list[str]) -> str:
        return (
            f"the targets of {self._columns(inputs)} contradict each other, given how "
            "their values go together in the rows"
        )

    def unmet(self, gram: Array, gap: Array, size: Array) -> Array:
        """Say if any total misses its target by more than rounding, given the gaps."""
        return self._scaled(gram, gap).max(axis=1) > _TOLERANCE * size

    def _scaled(self, gram: Array, gap: Array) -> Array:
        """Return the gaps over their columns' root mean squares."""
        constant = self._covariates.x.constant
        weight = gram[:, constant, constant].sum(axis=(1, 2))
        mean_square = np.diagonal(gram, axis1=1, axis2=2) / weight[:, None]
        return np.where(mean_square > 0, abs(gap) / np.sqrt(mean_square), 0)

    def note_out_of_reach(
        self, groups: Array, gram: Array, coefficients: Array
    ) -> None:
        """Blame the covariates whose terms of λ′x vary most, as λ runs away."""
        if not len(groups):
            return
        constant = self._covariates.x.constant
        totals = gram[:, constant].sum(axis=1)
        weight = totals[:, constant].sum(axis=1)
        spreads = []
        for span in self._covariates.spans.values():
            b = coefficients[:, span]
            mean = (totals[:, span] * b).sum(axis=1) / weight
            squares = np.einsum("gi,gij,gj->g", b, gram[:, span, span], b) / weight
            spreads.append(np.sqrt((squares - mean**2).clip(0)))
        self._note_columns(groups, np.column_stack(spreads), self._out_of_reach)

    def _out_of_reach(self, inputs: list[str]) -> str:
        bounded = isinstance(self._function, Logit)
        weights = "weights within the bounds" if bounded else "positive weights"
        text = f"no {weights} reach the targets of {self._columns(inputs)}"
        return f"{text} together" if len(inputs) > 1 else text

    def note_unfinished(self, unfinished: Array) -> None:
        self.solvable &= ~unfinished
        if unfinished.any():
            text = "the search did not converge, as for targets at the edge of the rows' reach"
            self.causes.add(text, unfinished)
