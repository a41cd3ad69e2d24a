"""The signatures and docstrings of `calibrate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from polars_npq._engine.forms.namespace import ExprBase, FrameBase, FrameT
from polars_npq._engine.spec.spec import Column, Columns, column
from polars_npq._topics.weighting import specs


class WeightingExpr(ExprBase):
    def calibrate(
        self,
        targets: Mapping[str, float | Mapping[Any, float]],
        *,
        bounds: tuple[float, float] | None = None,
    ) -> pl.Expr:
        """Return these weights, raked so that other columns meet their targets.

        The arguments are those of the frame method `calibrate`. Each column of a selector
        is calibrated by itself, as replicate weights must be.

        See Also
        --------
        polars_npq.frame : Its `calibrate` also takes `by` and `where`.

        Examples
        --------
        >>> poll = pl.DataFrame({"sex": ["f", "m", "m"], "w1": [1, 1, 2], "w2": [2, 0, 2]})
        >>> targets = {"sex": {"f": 60, "m": 30}}
        >>> raked = poll.select(pl.col("w1", "w2").npq.calibrate(targets).round(6))
        >>> raked.rows()
        [(60.0, 60.0), (10.0, 0.0), (20.0, 30.0)]
        """
        return self._run(specs.calibrate(targets, bounds))


class WeightingFrame(FrameBase[FrameT]):
    def calibrate(
        self,
        weights: Column | None,
        targets: Mapping[str, float | Mapping[Any, float]],
        *,
        bounds: tuple[float, float] | None = None,
        by: Columns | None = None,
        where: Column | None = None,
        name: str = "calibrated",
    ) -> FrameT:
        """Add weights under which the sample matches known shares, counts and means.

        This is raking (Deville and Särndal, 1992), also known as entropy balancing. Of
        all the weights that meet the targets, these are the nearest to the old ones. With
        one column of categories it is post-stratification. If no weights meet the targets,
        the error says why.

        Parameters
        ----------
        weights
            The weights to start from, or None for equal ones. A weight of 0 stays 0, and a
            null stays null.
        targets
            For each column, a dict with the share or count of each category, or one number,
            which is the column's mean. Targets that sum to 1 or to 100, within 2%, are
            shares. If all are shares the weights keep their sum. Otherwise they take that
            of the counts, which must agree. The columns must have no nulls, and may have
            1,000 categories and numbers in all.
        bounds
            The least and the greatest ratio of a new weight to the old. The ratios then
            follow Deville and Särndal's logit function.
        by
            Columns whose groups are each calibrated to the targets.
        where
            The rows to calibrate. The others get null.
        name
            The name of the new column.

        See Also
        --------
        polars_npq.Survey : Its `calibrated_on` gives the errors under the new weights.
        estimate : Its `balance` reweights each group for one table, errors included.

        Examples
        --------
        >>> poll = pl.DataFrame({"sex": ["f", "f", "m", "m"], "age": [30, 60, 40, 70]})
        >>> raked = poll.npq.calibrate(None, {"sex": {"f": 0.6, "m": 0.4}, "age": 44})
        >>> raked["calibrated"].round(6).to_list()
        [1.6, 0.8, 1.066667, 0.533333]
        """
        old = pl.lit(1.0) if weights is None else column("weights", weights)
        return self._run(old, specs.calibrate(targets, bounds, where), by, name)
