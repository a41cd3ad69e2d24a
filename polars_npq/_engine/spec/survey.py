"""`Survey`, and the inputs that a design adds to a method."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.types import Array
from polars_npq._engine.spec.calibration import calibration_run
from polars_npq._engine.spec.dtypes import TEXT, check_dtype
from polars_npq._engine.spec.spec import (
    Column,
    Columns,
    Dtypes,
    Input,
    PriorRun,
    aligned,
    column,
    columns,
    count_input,
    fields_of,
    shown,
    weight_input,
)
from polars_npq._inference.calibration.auxiliaries import BASE_WEIGHTS
from polars_npq._inference.variance.design import (
    DESIGN,
    IMPUTATION_FIELD,
    REPLICATES,
    WEIGHED,
    Lonely,
    Replication,
    SurveyDesign,
)
from polars_npq._rows.rows import COUNTS

ReplicateMethod: TypeAlias = Literal["jk1", "jk2", "jkn", "brr", "sdr", "bootstrap"]
Sizes: TypeAlias = Column | float | Sequence[Column | float]


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey's design, for the `survey=` argument of frame methods.

    Give strata and clusters, or replicate weights, but not both. Pass the whole file to
    the method, and pick domains with `by=` and `where=`: filtering first would drop
    clusters from the design.

    Parameters
    ----------
    weights
        The sampling weights. Without them every row has the weight 1.
    strata
        The strata, or a list of columns that make them together, such as the year and
        the stratum. Without them the sample is one stratum.
    cluster
        The clusters, or a list with those of each stage. Labels may repeat across
        strata, and across the clusters of the stage before. Without clusters each row
        is one.
    fpc
        The finite-population correction: the number of clusters in the population of
        the row's stratum, as a column or one number. For several stages it is a list,
        whose later entries count the clusters within the row's cluster of the stage
        before. Without a correction at one stage, the later stages add no variance.
    fraction
        The same correction as a sampling fraction from 0 to 1, in place of `fpc`.
    replicates
        Replicate weights, as a list of columns or a selector. They may be zero or
        negative, but not null.
    replicate_method
        With R replicates, the squared differences are scaled by (R − 1)/R for `"jk1"`,
        1 for `"jk2"`, 1/(R(1 − fay)²) for `"brr"`, 4/R for `"sdr"` and 1/(R − 1) for
        `"bootstrap"`. For `"jkn"`, the stratified jackknife, a stratum with r replicates
        has (r − 1)/r.
    replicate_strata
        For `"jkn"`: the stratum of each replicate, as a list in the replicates' order.
    replicate_factors
        Whether the replicates multiply `weights`. By default they are complete weights.
    fay
        Fay's factor, for `"brr"`.
    scale
        That scale itself, in place of a method's: one number, or one per replicate.
    df
        Degrees of freedom, in place of those that the design gives each domain.
        `float("inf")` gives the normal distribution's critical values.
    lonely
        For a stratum with one cluster: `"error"`; `"certainty"`, which gives it no
        variance; `"adjust"`, which centres it on the mean of all clusters; or
        `"average"`, which gives it the mean variance of the other strata.
    calibrated_on
        The columns on which `weights` were calibrated, raked or post-stratified. A float
        column stands for its total, and a text, Enum, Categorical or Boolean one for the
        counts of its categories. The population's size is always included. There may be
        1,000 columns and categories in all.
    base_weights
        The weights before calibration. The errors come from a regression on
        `calibrated_on`, which is weighted by these, or else by `weights`.

    See Also
    --------
    quantile_interval : Quantiles with design-based intervals.
    estimate : Means, totals, shares and more, with design-based intervals.

    Examples
    --------
    >>> design = npq.Survey("weight", strata="stratum", cluster="cluster")
    >>> people = npq.datasets.simulated_survey(2000)
    >>> people.npq.quantile_interval("income", 0.5, survey=design)
    shape: (1, 6)
    ┌─────┬──────────┬─────────┬─────────┬─────────────┬──────┐
    │ p   ┆ quantile ┆ lower   ┆ upper   ┆ se          ┆ n    │
    │ --- ┆ ---      ┆ ---     ┆ ---     ┆ ---         ┆ ---  │
    │ f64 ┆ f64      ┆ f64     ┆ f64     ┆ f64         ┆ i64  │
    ╞═════╪══════════╪═════════╪═════════╪═════════════╪══════╡
    │ 0.5 ┆ 35000.0  ┆ 33000.0 ┆ 38000.0 ┆ 1251.774511 ┆ 1910 │
    └─────┴──────────┴─────────┴─────────┴─────────────┴──────┘
    """

    weights: Column | None = None
    _: KW_ONLY
    strata: Columns | None = None
    cluster: Columns | None = None
    fpc: Sizes | None = None
    replicates: Columns | None = None
    replicate_method: ReplicateMethod | None = None
    fay: float = 0.0
    scale: float | Sequence[float] | None = None
    df: float | None = None
    lonely: Lonely = "error"
    fraction: Sizes | None = None
    replicate_strata: Sequence[Hashable] | None = None
    replicate_factors: bool = False
    calibrated_on: Columns | None = None
    base_weights: Column | None = None

    def __post_init__(self) -> None:
        # Reading the columns checks them.
        _weights(self)
        structure = _structure(self)
        _check_calibration(self)
        checks.choice("lonely", self.lonely, Lonely)
        if self.df is not None and self.df != np.inf:
            checks.positive("df", self.df)
        _check_method_options(self)
        factors = checks.flag("replicate_factors", self.replicate_factors)
        if self.replicates is not None:
            _check_replicates(self, structure)
        elif self.replicate_method is not None or self.scale is not None or factors:
            raise ValueError(
                "replicate_method, replicate_factors and scale need replicates"
            )


def _check_method_options(survey: Survey) -> None:
    """Check the arguments that belong to one replicate method."""
    method = survey.replicate_method
    if not 0 <= checks.number("fay", survey.fay) < 1:
        raise ValueError(f"fay must be at least 0 and below 1; got {survey.fay!r}")
    if survey.fay and (method != "brr" or survey.scale is not None):
        raise ValueError('fay needs replicate_method="brr", and no scale')
    has_strata = survey.replicate_strata is not None
    # The strata serve only to find the scale.
    needs_strata = method == "jkn" and survey.scale is None
    if (has_strata and method != "jkn") or (needs_strata and not has_strata):
        raise ValueError(
            'replicate_method="jkn" and replicate_strata, the stratum of each '
            "replicate, need each other"
        )


def _check_replicates(survey: Survey, structure: Mapping[str, pl.Expr]) -> None:
    if survey.weights is None and not survey.replicate_factors:
        raise ValueError("replicates need weights, the full sample's own; got none")
    if structure:
        given = dict.fromkeys(map(_argument_of, structure))
        raise ValueError(
            f"replicates cannot go with {' and '.join(given)}: replicate weights "
            "carry the whole design, so pass one or the other"
        )
    if not columns("replicates", survey.replicates):
        raise ValueError("replicates must name at least two columns; got none")
    if survey.replicate_method is not None or survey.scale is None:
        checks.choice("replicate_method", survey.replicate_method, ReplicateMethod)
    if survey.scale is not None:
        listed = checks.listed("scale", survey.scale)
        scales = [checks.number("scale", scale) for scale in listed]
        if min(scales) < 0 or max(scales) == 0:
            raise ValueError(f"scale must be positive; got {survey.scale!r}")


def _check_calibration(survey: Survey) -> None:
    if survey.calibrated_on is None:
        if survey.base_weights is not None:
            raise ValueError(
                "base_weights needs calibrated_on, the calibration's columns"
            )
        return
    if not columns("calibrated_on", survey.calibrated_on):
        raise ValueError("calibrated_on must name at least one column; got none")
    if survey.weights is None:
        raise ValueError("calibrated_on needs weights, the calibrated ones; got none")
    if survey.replicates is not None:
        raise ValueError(
            "calibrated_on cannot go with replicates: replicate weights carry their own "
            "calibration, so leave calibrated_on out"
        )
    if survey.base_weights is not None:
        column(BASE_WEIGHTS, survey.base_weights)


def _weights(survey: Survey) -> pl.Expr:
    return pl.lit(1) if survey.weights is None else column("weights", survey.weights)


def _sizes(argument: str, value: Sizes | None) -> list[pl.Expr]:
    """Return a correction's expressions, one for each stage."""
    if value is None:
        return []
    return [
        pl.lit(checks.number(argument, size)).alias(argument)
        if checks.is_number(size)
        else column(argument, size)
        for size in (value if isinstance(value, list | tuple) else [value])
    ]


def _structure(survey: Survey, imputation: Column | None = None) -> dict[str, pl.Expr]:
    """Return the design's columns, by their fields in `SurveyDesign.columns`."""
    strata = [] if survey.strata is None else columns("strata", survey.strata)
    clusters = [] if survey.cluster is None else columns("cluster", survey.cluster)
    fpc = _sizes("fpc", survey.fpc)
    fraction = _sizes("fraction", survey.fraction)
    if fpc and fraction:
        raise ValueError("fpc and fraction say the same thing; pass one or the other")
    n_corrected = len(fpc or fraction)
    n_stages = max(len(clusters), 1)
    if n_corrected > n_stages:
        raise ValueError(
            f"{'fpc' if fpc else 'fraction'} must have at most one column for "
            f"each of the {n_stages} stage(s) of cluster; got {n_corrected}"
        )
    by_argument = {
        "strata": strata,
        # The stages after the first without a correction add no variance.
        "cluster": clusters[: n_corrected + 1],
        "fpc": fpc,
        "fraction": fraction,
    }
    fields = {
        f"{argument}.{index}": expr
        for argument, exprs in by_argument.items()
        for index, expr in enumerate(exprs)
    }
    if imputation is not None and survey.replicates is None:
        # It comes last, so that a cluster's labels lie together.
        fields[IMPUTATION_FIELD] = column(IMPUTATION_FIELD, imputation)
    return fields


def _argument_of(field: str) -> str:
    """Return the argument that a field of `_structure` comes from."""
    return field.partition(".")[0]


def design_inputs(
    weights: Column | None,
    survey: Survey | None,
    where: Column | None,
    counts: Column | None = None,
    *,
    imputation: Column | None = None,
) -> dict[str, Input]:
    """Return the inputs for a method's `weights`, `survey`, `where` and `counts`.

    `imputation` tells apart completed data sets, which share their strata and clusters.
    """
    inputs = {} if where is None else {"where": Input(column("where", where), "filter")}
    inputs |= count_input(counts)
    if isinstance(weights, Survey):
        raise TypeError("weights must be a column; pass a Survey to a frame as survey=")
    if survey is None:
        return inputs | weight_input(weights)
    if not isinstance(survey, Survey):
        raise TypeError(f"survey must be an npq.Survey; got {survey!r}")
    if weights is not None:
        raise ValueError("weights cannot go with survey, which has weights of its own")
    inputs |= weight_input(_weights(survey))
    if survey.replicates is not None:
        return inputs | {REPLICATES: _replicates_input(survey)}
    inputs[DESIGN] = _design_label(survey, counts, imputation)
    if survey.calibrated_on is not None:
        prior = _calibration_prior(survey, inputs, imputation)
        inputs[DESIGN] = replace(inputs[DESIGN], prior=prior)
    return inputs


def _replicates_input(survey: Survey) -> Input:
    members = columns("replicates", survey.replicates)
    return Input(
        pl.struct(members),
        "deferred",
        several=True,
        members=members,
        weighs=not survey.replicate_factors,
    )


def _design_label(
    survey: Survey, counts: Column | None, imputation: Column | None
) -> Input:
    """Return the label that places each row in the design, as `SurveyDesign` describes."""
    structure = _structure(survey, imputation)
    # With the weights beside it, a lone column is checked under its own name too.
    weight, *exprs = aligned([_weights(survey), *structure.values()])
    fields = [expr.alias(name) for name, expr in zip(structure, exprs, strict=True)]
    if fields and survey.weights is not None:
        weight = weight.cast(pl.Float64, strict=False)
        weighed = (weight != 0) & weight.is_not_nan()
        fields.append(weighed.fill_null(False).alias(WEIGHED))
    if counts is not None:
        # Rows in no domain belong to the design too, as often as they are counted.
        repeats = column("counts", counts).cast(pl.Float64).fill_nan(None).fill_null(0)
        if survey.cluster is not None:
            # A cluster counts once, however many observations it has.
            repeats = repeats > 0
        fields.append(repeats.alias(COUNTS))
    singles = [
        (f"each entry of {_argument_of(field)}", expr)
        for field, expr in structure.items()
    ]
    # A Struct must have a field.
    label = pl.struct(fields or [pl.lit(0)])
    names = {field: shown(expr) for field, expr in structure.items()}
    return Input(label, "label", singles=singles, field_names=names)


def _calibration_prior(
    survey: Survey, inputs: Mapping[str, Input], imputation: Column | None
) -> Callable[[pl.LazyFrame], PriorRun]:
    """Return what makes the run over the whole sample, which `where` does not narrow."""
    whole = {key: item for key, item in inputs.items() if key != "where"}
    if survey.base_weights is not None:
        whole[BASE_WEIGHTS] = Input(column(BASE_WEIGHTS, survey.base_weights), "sparse")
    on = columns("calibrated_on", survey.calibrated_on)
    return partial(calibration_run, on, whole, _described(survey, imputation))


def _described(survey: Survey, imputation: Column | None) -> SurveyDesign:
    """Return the design for the kernels, but for its replicates."""
    names = {name: shown(expr) for name, expr in _structure(survey, imputation).items()}
    return SurveyDesign(
        columns=names,
        lonely=survey.lonely,
        df=survey.df,
        replication=None,
        weighted=survey.weights is not None,
        calibrated=survey.calibrated_on is not None,
    )


def sampling_of(
    survey: Survey | None, dtypes: Dtypes, *, imputation: Column | None = None
) -> SurveyDesign | None:
    """Return the design for the kernels, once the inputs' dtypes are known."""
    if survey is None:
        return None
    sampling = _described(survey, imputation)
    if survey.replicates is not None:
        replication = Replication(
            _replicate_scale(survey, list(fields_of(dtypes[REPLICATES]))),
            survey.replicate_factors,
            survey.replicate_method,
            perturbs=survey.replicate_method == "sdr" or survey.fay > 0,
        )
        return replace(sampling, replication=replication)
    fields = fields_of(dtypes[DESIGN])
    # `design_inputs` must have been given the same `imputation`.
    assert (IMPUTATION_FIELD in fields) == (IMPUTATION_FIELD in sampling.columns)
    for field, name in sampling.columns.items():
        if _argument_of(field) in ("fpc", "fraction"):
            _check_correction(name, fields[field])
    return sampling


def _check_correction(name: str, dtype: pl.DataType) -> None:
    if dtype in TEXT:
        raise TypeError(
            f'column "{name}" must be numeric, but is text; give every row a '
            f'number, and pass pl.col("{name}").cast(pl.String).cast(pl.Float64)'
        )
    check_dtype(Input(None, "finite"), name, dtype)


def _replicate_scale(survey: Survey, names: list[str]) -> Array:
    """Return each replicate's factor in Σ scale·(its estimate − the estimate)²."""
    count = len(names)
    if count < 2:
        raise ValueError(f"replicates must name at least two columns; got {names}")
    weights = shown(_weights(survey))
    if weights in names:
        raise ValueError(
            f'replicates must not include the main weights; leave out "{weights}"'
        )
    if survey.scale is not None:
        scale = np.array(survey.scale, dtype=np.float64)
        if scale.ndim and len(scale) != count:
            raise ValueError(
                f"scale must be one number, or one for each of the {count} replicates; "
                f"got {len(scale)}"
            )
        return np.broadcast_to(scale, count)
    if survey.replicate_strata is not None:
        return _stratified_jackknife_scale(survey.replicate_strata, count)
    assert survey.replicate_method is not None
    by_method = {
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "brr": 1 / (count * (1 - survey.fay) ** 2),
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    return np.full(count, by_method[survey.replicate_method])


def _stratified_jackknife_scale(given: Sequence[Hashable], count: int) -> Array:
    """Return (r − 1)/r for each replicate, where its stratum has r of them."""
    strata = checks.listed("replicate_strata", given)
    if len(strata) != count:
        raise ValueError(
            f"replicate_strata must list a stratum for each of the {count} replicates; "
            f"got {len(strata)}"
        )
    sizes = Counter(strata)
    for stratum, size in sizes.items():
        if size == 1:
            raise ValueError(
                "replicate_strata must have each stratum at least twice; "
                f"got one {stratum!r}"
            )
    return 1 - 1 / np.array([sizes[stratum] for stratum in strata])
