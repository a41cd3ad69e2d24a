"""The `npq` namespaces, composed from the topics."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor

import polars as pl

from polars_npq._engine.forms.namespace import FrameT
from polars_npq._engine.forms.partitions import check_executor, partitions_of
from polars_npq._engine.spec.dtypes import described
from polars_npq._engine.spec.settings import Settings
from polars_npq._engine.spec.spec import Column, column
from polars_npq._topics.cpit.api import CpitExpr, CpitFrame
from polars_npq._topics.estimates.api import EstimateFrame
from polars_npq._topics.fractiles.api import FractileExpr, FractileFrame
from polars_npq._topics.quantiles.api import QuantileExpr, QuantileFrame
from polars_npq._topics.randomized_response.api import (
    RandomizedResponseExpr,
    RandomizedResponseFrame,
)
from polars_npq._topics.sequential.api import SequentialExpr, SequentialFrame
from polars_npq._topics.tilt.api import TiltExpr, TiltFrame
from polars_npq._topics.weighting.api import WeightingExpr, WeightingFrame


class ExprNamespace(
    QuantileExpr,
    FractileExpr,
    CpitExpr,
    RandomizedResponseExpr,
    TiltExpr,
    SequentialExpr,
    WeightingExpr,
):
    """The methods of `pl.col("y").npq`."""


class FrameNamespace(
    QuantileFrame[FrameT],
    EstimateFrame[FrameT],
    FractileFrame[FrameT],
    CpitFrame[FrameT],
    RandomizedResponseFrame[FrameT],
    TiltFrame[FrameT],
    SequentialFrame[FrameT],
    WeightingFrame[FrameT],
):
    """The methods of `frame.npq`, for a DataFrame or a LazyFrame."""


pl.api.register_expr_namespace("npq")(ExprNamespace)
pl.api.register_dataframe_namespace("npq")(FrameNamespace)
pl.api.register_lazyframe_namespace("npq")(FrameNamespace)


def expr(y: Column) -> ExprNamespace:
    """Return `pl.col(y).npq`, typed so that editors and type checkers can see it.

    See Also
    --------
    frame : The same for the methods of a DataFrame or LazyFrame.

    Examples
    --------
    >>> pl.DataFrame({"y": [3, 1, 2]}).select(npq.expr("y").quantile(0.5)).item()
    2.0
    """
    return ExprNamespace(column("y", y))


def frame(frame: FrameT) -> FrameNamespace[FrameT]:
    """Return `frame.npq`, typed so that editors and type checkers can see it.

    See Also
    --------
    expr : The same for the methods of an expression.

    Examples
    --------
    >>> npq.frame(pl.DataFrame({"y": [3, 1, 2]})).quantile("y", 0.5).rows()
    [(0.5, 2.0)]
    """
    if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
        raise TypeError(
            f"frame must be a polars DataFrame or LazyFrame; got {described(frame)}"
        )
    return FrameNamespace(frame)


def partitioned(
    frames: pl.LazyFrame | Iterable[pl.LazyFrame], *, executor: Executor
) -> FrameNamespace[pl.LazyFrame]:
    """Return the frame namespace over several LazyFrames, taken as one table.

    Each pass sends one task per partition to the executor, and merges their summaries
    here. Methods that need row order read the partitions here, in turn.

    Parameters
    ----------
    frames
        The partitions, in order, all with one schema. They should scan files that both
        the workers and the caller can read. Expressions in a call are evaluated on each
        partition alone, so they must be elementwise. One LazyFrame that scans several
        files, by a pattern or a folder, is split into a partition for each file.
    executor
        Any `concurrent.futures.Executor`; for Dask, `client.get_executor()`. A
        process pool must not fork: give it a `"spawn"` context.

    See Also
    --------
    frame : The same methods on one frame. A LazyFrame needs no partitions to work in
        bounded memory.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> parts = [pl.LazyFrame({"y": [1, 5]}), pl.LazyFrame({"y": [2, 9, 7]})]
    >>> with ThreadPoolExecutor(2) as pool:
    ...     npq.partitioned(parts, executor=pool).quantile("y", 0.5).collect().rows()
    [(0.5, 5.0)]
    """
    check_executor(executor)
    partitions = partitions_of(frames)
    is_lone = isinstance(frames, pl.LazyFrame)
    settings = Settings(executor=executor, split_by_file=is_lone)
    return FrameNamespace(partitions[0])._derive(partitions, settings)
