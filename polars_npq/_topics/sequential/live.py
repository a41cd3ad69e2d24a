"""`SequentialQuantile`: the stopping rule for observations as they arrive."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from polars_npq._base.checks import Probabilities
from polars_npq._base.errors import NpqWarning
from polars_npq._engine.frames.inputs import Reader, slot
from polars_npq._engine.frames.outputs import to_frame
from polars_npq._rows.rows import one_group
from polars_npq._topics.sequential.monitor import Monitor
from polars_npq._topics.sequential.rule import RuleName
from polars_npq._topics.sequential.specs import INPUTS, checked_rule, fields


class SequentialQuantile:
    """The rule of `sequential_quantile`, for live sampling; it has the same arguments.

    However the values are batched, it stops at the same one as the frame method. To
    resume later, save the values, and pass them to `update` on a new sampler. A pickle
    of this object is not a stored format: another release may fail to read it.

    See Also
    --------
    sequential_quantile : The same rule on a frame, with its arguments explained.

    Examples
    --------
    >>> sampler = npq.SequentialQuantile(0.5, error_cost=0.002)
    >>> for value in npq.datasets.simulated_survey(2000)["food"]:
    ...     if sampler.update(value):
    ...         break
    >>> sampler.result().select("n", "stopped").row(0)
    (180, True)
    """

    def __init__(
        self,
        p: Probabilities,
        *,
        error_cost: float | None = None,
        power: float = 2,
        coefficients: Sequence[float] | None = None,
        min_n: int | None = None,
        rule: RuleName = "smooth",
        confidence: float | None = None,
        half_width: float | None = None,
        details: bool = False,
    ) -> None:
        checked = checked_rule(
            p, error_cost, power, coefficients, min_n, rule, confidence, half_width
        )
        self._fields = fields(checked, details=details)
        self._monitor = Monitor(checked, 1)

    def update(self, values: float | Iterable[float | None] | None) -> bool:
        """Take one observation or several, and say whether sampling has stopped.

        Nulls and NaN are skipped. Values after the stop are not used.

        See Also
        --------
        result : The estimate so far.

        Examples
        --------
        >>> npq.SequentialQuantile(0.5, error_cost=100).update([1.2, 0.7, None])
        False
        """
        if not self._monitor.stopped[0]:
            series = _as_series(values)
            reader = Reader(INPUTS, {"y": "values"}, {"y": series.dtype})
            batch, _ = reader.read(
                series.to_frame(slot("y")), one_group(len(series)), {}
            )
            for text in reader.warnings.take():
                warnings.warn(f"SequentialQuantile: {text}", NpqWarning, stacklevel=2)
            with np.errstate(all="ignore"):
                self._monitor.feed(batch["y"], batch.group)
        return bool(self._monitor.stopped[0])

    def result(self) -> pl.DataFrame:
        """Return one row, as `sequential_quantile` gives for the values so far.

        See Also
        --------
        update : Take more observations.

        Examples
        --------
        >>> sampler = npq.SequentialQuantile(0.5, error_cost=100)
        >>> _ = sampler.update([3, 1, 2])
        >>> sampler.result().select("estimate", "n", "stopped").row(0)
        (2.0, 3, False)
        """
        for reason, groups in self._monitor.caveats().items():
            if groups[0]:
                warnings.warn(f"SequentialQuantile: {reason}", NpqWarning, stacklevel=2)
        # The monitor's arrays change with each update, and polars would share them.
        values = {name: np.array(v) for name, v in self._monitor.table().fields.items()}
        return to_frame(values, self._fields, {})


def _as_series(values: object) -> pl.Series:
    if isinstance(values, pl.Series):
        return values
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype != object:
        return pl.Series(values)
    if isinstance(values, np.ndarray):
        values = values.tolist()
    lone = isinstance(values, str | bytes | Mapping)
    items = list(values) if isinstance(values, Iterable) and not lone else [values]
    for item in items:
        if item is not None and not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(f"values must be numbers or None; got {item!r}")
    return pl.Series(np.array(items, dtype=np.float64))
