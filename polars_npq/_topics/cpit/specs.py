"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.types import Array
from polars_npq._engine.frames.constants import points
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Columns,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    Support,
    columns,
    count_variables,
    fields_of,
    packed,
    variables,
)
from polars_npq._engine.spec.survey import design_inputs
from polars_npq._rows.results import Value
from polars_npq._topics.cpit import given, transform
from polars_npq._topics.cpit.families import SCALE_FAMILIES, FamilyName, Model
from polars_npq._topics.cpit.uniformity import Statistic, inner_limits

Cells: TypeAlias = int | Sequence[float]
Covariance: TypeAlias = Sequence[Sequence[float]] | Array
Output: TypeAlias = Literal["uniform", "normal"]
Resolution: TypeAlias = float | Sequence[float]

_DEFAULT_CELLS = 10
_DUMMIES = "make numbers of it with to_dummies, or cast it if it holds numbers"
_STREAMING = "shuffle=False needs only sums"
_OUTCOME: dict[str, Dtype] = {"statistic": pl.Float64, "pvalue": pl.Float64, "n": COUNT}
# Which families take each optional argument.
_TAKEN_BY = {
    "x": ("normal", "lognormal", "multivariate_normal"),
    "sigma": ("normal", "lognormal"),
    "shape": ("gamma", "weibull"),
    "cov": ("multivariate_normal",),
}


@dataclass(frozen=True)
class TransformOptions:
    """The arguments that the methods on a family share."""

    family: FamilyName
    x: Columns | None = None
    intercept: bool = True
    sigma: float | None = None
    shape: float | None = None
    cov: Covariance | None = None
    shuffle: bool = False
    seed: int = 0
    resolution: Resolution | None = None
    where: Column | None = None

    def __post_init__(self) -> None:
        checks.choice("family", self.family, FamilyName)
        for name, takers in _TAKEN_BY.items():
            if getattr(self, name) is not None and self.family not in takers:
                listed = " or ".join(map(repr, takers))
                raise ValueError(f"{name} needs family {listed}; got {self.family!r}")
        if (
            not checks.flag("intercept", self.intercept)
            and self.family in SCALE_FAMILIES
        ):
            raise ValueError(
                f"intercept=False needs a normal family; got {self.family!r}"
            )
        if self.family in _TAKEN_BY["shape"]:
            if self.shape is None:
                raise ValueError(
                    f"family {self.family!r} needs its known shape; got None"
                )
            checks.positive("shape", self.shape)
        checks.flag("shuffle", self.shuffle)
        checks.seed(self.seed)
        self._root()
        self._steps()

    def inputs(self) -> dict[str, Input]:
        support = None
        # A positive value may have been rounded to 0.
        if self.family == "lognormal" and self.resolution is None:
            support = Support(
                lambda y: y > 0, "family 'lognormal' needs positive values"
            )
        elif self.family in ("lognormal", *SCALE_FAMILIES):
            rule = f"family {self.family!r} allows no negative values"
            support = Support(lambda y: y >= 0, rule)
        inputs = {"y": Input(None, "finite", several=True, support=support)}
        if self.x is not None:
            x = variables("x", self.x)
            inputs["x"] = Input(x, "finite", several=True, text_advice=_DUMMIES)
        return inputs | design_inputs(None, None, self.where)

    def model(self, dtypes: Dtypes) -> Model:
        n_y, root = count_variables(dtypes["y"]), self._root()
        if n_y > 1 and self.family != "multivariate_normal":
            raise ValueError(
                f"{n_y} variables need family 'multivariate_normal'; got {self.family!r}"
            )
        if root is not None and len(root) != n_y:
            raise ValueError(
                f"cov must be {n_y} by {n_y}, like the variables; got {root.shape}"
            )
        n_x = count_variables(dtypes["x"]) if "x" in dtypes else 0
        steps = self._steps()
        if steps is not None:
            if len(steps) not in (1, n_y):
                raise ValueError(
                    f"resolution must be one number, or one for each of the {n_y} "
                    f"variable(s); got {self.resolution!r}"
                )
            steps = np.broadcast_to(steps, n_y)
        shape = float(self.shape or 1)
        return Model(self.family, n_y, n_x, self.intercept, shape, root, steps)

    def _steps(self) -> Array | None:
        if self.resolution is None:
            return None
        steps = checks.listed("resolution", self.resolution)
        return np.array([checks.positive("resolution", step) for step in steps])

    def _root(self) -> Array | None:
        if self.sigma is not None:
            return np.array([[checks.positive("sigma", self.sigma)]])
        if self.cov is None:
            return None
        rule = "cov must be a symmetric, positive definite matrix"
        try:
            cov = np.array(self.cov, dtype=np.float64)
            if (
                cov.ndim == 2
                and np.isfinite(cov).all()
                and np.allclose(cov, cov.T, 1e-9, 0)
            ):
                root = np.linalg.cholesky(cov)
                # Rounding can let a singular matrix through.
                if (np.diag(root) ** 2 > 1e-14 * np.diag(cov)).all():
                    return root
        except (TypeError, ValueError):
            pass
        raise ValueError(f"{rule}; got {self.cov!r}")


def _chances(cells: Any) -> Array:
    if isinstance(cells, numbers.Number | str):
        count = checks.integer("cells", cells, least=2)
        return np.full(count, 1 / count)
    return checks.shares("cells", checks.listed("cells", cells), ends=False)


def _test_chances(statistic: Statistic, cells: Cells | None) -> Array:
    checks.choice("statistic", statistic, Statistic)
    if cells is not None and statistic != "chi2":
        raise ValueError(f"cells needs statistic 'chi2'; got {statistic!r}")
    return _chances(_DEFAULT_CELLS if cells is None else cells)


def _counts_field(statistic: Statistic, details: bool) -> dict[str, Dtype]:
    if checks.flag("details", details) and statistic != "chi2":
        raise ValueError(
            f"details gives cell counts, so it needs statistic 'chi2'; got {statistic!r}"
        )
    return {"counts": pl.List(COUNT)} if details else {}


def _column_recipe(
    options: TransformOptions,
    model: Model,
    read: transform.Reading,
    dtype: pl.DataType,
    width: int = 1,
) -> Recipe:
    names = list(fields_of(dtype))

    def pack(arrays: list[Array]) -> Value:
        return dict(zip(names, arrays, strict=True)) if names else arrays[0]

    kernel = partial(
        transform.column,
        model=model,
        read=read,
        pack=pack,
        seed=int(options.seed),
        shuffle=options.shuffle,
    )
    return Recipe(
        "column",
        {"cpit": dtype},
        kernel,
        needs="whole_groups" if options.shuffle else "passes",
        memory_advice=_STREAMING if options.shuffle else "",
        row_bytes=transform.LIMIT_BYTES * width * model.n_variables * (width > 1),
    )


def cpit(options: TransformOptions, output: Output) -> Spec:
    checks.choice("output", output, Output)
    read = transform.normal_scores if output == "normal" else methodcaller("uniforms")

    def recipe(dtypes: Dtypes) -> Recipe:
        names = fields_of(dtypes["y"])
        dtype = pl.Struct(dict.fromkeys(names, pl.Float64)) if names else pl.Float64()
        return _column_recipe(options, options.model(dtypes), read, dtype)

    return Spec("cpit", options.inputs(), recipe, groups_apart=True)


def cpit_cells(options: TransformOptions, cells: Cells) -> Spec:
    p = inner_limits(_chances(cells))

    def recipe(dtypes: Dtypes) -> Recipe:
        model = options.model(dtypes)
        dtype: pl.DataType = pl.List(pl.Float64)
        if model.n_variables > 1:
            dtype = pl.Struct(dict.fromkeys(fields_of(dtypes["y"]), dtype))
        return _column_recipe(options, model, methodcaller("limits", p), dtype, len(p))

    return Spec("cpit_cells", options.inputs(), recipe, groups_apart=True)


def cpit_distribution(options: TransformOptions, at: Any) -> Spec:
    if options.family == "multivariate_normal":
        others = [name for name in get_args(FamilyName) if name != options.family]
        raise ValueError(
            f"family must be one of {', '.join(map(repr, others))}; got {options.family!r}"
        )
    (values,) = points("at", checks.listed("at", at), pl.Float64())

    def recipe(dtypes: Dtypes) -> Recipe:
        if (count := count_variables(dtypes["y"])) > 1:
            raise ValueError(f"cpit_distribution takes one variable; got {count}")
        kernel = partial(transform.distribution, model=options.model(dtypes), at=values)
        return Recipe("table", {"value": pl.Float64, "cdf": pl.Float64}, kernel)

    return Spec("cpit_distribution", options.inputs(), recipe, groups_apart=True)


def cpit_test(
    options: TransformOptions,
    within: Columns | None,
    statistic: Statistic,
    cells: Cells | None,
    details: bool,
) -> Spec:
    inputs, chances = options.inputs(), _test_chances(statistic, cells)
    fields = {**_OUTCOME, "n_uniform": COUNT, **_counts_field(statistic, details)}
    if within is not None and (keys := columns("within", within)):
        # A Struct is never null, so a null key is a group like any other.
        inputs["within"] = Input(packed(keys), "label")

    def recipe(dtypes: Dtypes) -> Recipe:
        kernel = partial(
            transform.family_test,
            model=options.model(dtypes),
            statistic=statistic,
            chances=chances,
            seed=int(options.seed),
            shuffle=options.shuffle,
        )
        return Recipe("record", fields, kernel)

    return Spec("cpit_test", inputs, recipe, groups_apart=True)


def uniformity_test(
    statistic: Statistic,
    cells: Cells | None,
    resolution: float | None,
    seed: int,
    details: bool,
    where: Column | None = None,
) -> Spec:
    kernel = partial(
        given.uniformity_table,
        statistic=statistic,
        chances=_test_chances(statistic, cells),
        resolution=None
        if resolution is None
        else checks.probability("resolution", resolution),
        seed=checks.seed(seed),
    )
    fields = _OUTCOME | _counts_field(statistic, details)
    support = Support(lambda u: ~((u < 0) | (u > 1)), "values must lie between 0 and 1")
    inputs = {"u": Input(None, "sparse", several=True, support=support)}
    return Spec(
        "uniformity_test",
        inputs | design_inputs(None, None, where),
        lambda _: Recipe("record", fields, kernel),
        groups_apart=True,
    )
