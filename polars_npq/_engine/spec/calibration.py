"""The inputs that `calibrated_on` adds to a method, and the run that reads them first."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import polars as pl

from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.spec import Input, PriorRun, Support, each_column
from polars_npq._engine.spec.text import quoted
from polars_npq._inference.calibration.auxiliaries import CATEGORY, check_size
from polars_npq._inference.calibration.whole_sample import read_whole_sample
from polars_npq._inference.variance.design import SurveyDesign
from polars_npq._rows.rows import WEIGHT

_NOT_NEGATIVE = Support(
    lambda weights: weights >= 0,
    "calibrated weights must not be negative, even outside where=, so calibrate them "
    "within bounds or by raking",
)


def calibration_run(
    exprs: Sequence[pl.Expr],
    design: Mapping[str, Input],
    sampling: SurveyDesign,
    frame: pl.LazyFrame,
) -> PriorRun:
    """Return the run over the whole sample. `design` has the survey's other inputs."""
    inputs = {}
    names = {}
    uncast = []
    for index, expr in enumerate(each_column(frame, exprs)):
        ((name, dtype),) = frame.select(expr).collect_schema().items()
        key = f"calibrated_on_{index}"
        inputs[key] = _input(expr, name, dtype)
        names[key] = name
        # A column by its bare name may have codes. Any expression says what is meant.
        if dtype.is_numeric() and expr.meta.is_column_selection(allow_aliasing=True):
            uncast.append(key)
    if not inputs:
        raise ValueError(
            f"calibrated_on must name at least one column; {exprs[0]} has none"
        )
    check_size(dict.fromkeys(inputs, 1))
    kernel = partial(
        read_whole_sample,
        sampling=sampling,
        categorical=[key for key, item in inputs.items() if item.kind == "label"],
        numeric=[key for key, item in inputs.items() if item.kind != "label"],
        names=names,
        uncast=uncast,
    )
    weights = Input(design[WEIGHT].expr, "finite", support=_NOT_NEGATIVE)
    return PriorRun({**design, WEIGHT: weights, **inputs}, kernel)


def _input(expr: pl.Expr, name: str, dtype: pl.DataType) -> Input:
    """Return an input that leaves no row out, so that a null is found and refused."""
    if dtype in TEXT:
        return Input(
            pl.struct(expr.alias(CATEGORY)), "label", field_names={CATEGORY: name}
        )
    # With the population's size, a Boolean's total gives the counts of both categories.
    if dtype in (pl.Boolean, pl.Null) or (
        dtype.is_numeric() and not dtype.is_integer()
    ):
        return Input(expr, "sparse")
    column = f"pl.col({quoted(name)})"
    raise TypeError(
        f'calibrated_on takes floats and categories, but column "{name}" is {dtype}; pass '
        f"{column}.cast(pl.Float64) if the weights match its total, or "
        f"{column}.cast(pl.String) if they match the counts of its values"
    )
