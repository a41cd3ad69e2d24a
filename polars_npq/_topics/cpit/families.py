"""Each family's conditional distribution of a row, given its group's rows so far."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.types import Array
from polars_npq._inference.distributions import student_cdf, student_quantiles
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.rows import Batch, Rows
from polars_npq._topics.cpit.fits import Fit, NormalFit, ScaleFit
from polars_npq._topics.cpit.residuals import Residual, Sweep
from polars_npq._topics.cpit.tails import beta_logit, normal_logit, student_logit

FamilyName: TypeAlias = Literal[
    "normal", "lognormal", "exponential", "gamma", "weibull", "multivariate_normal"
]
SCALE_FAMILIES = ("exponential", "gamma", "weibull")


@dataclass(frozen=True)
class Model:
    family: FamilyName
    n_variables: int
    n_covariates: int
    intercept: bool
    shape: float
    # The lower Cholesky factor of the known covariance; for one variable, sigma.
    root: Array | None
    # The step in which each variable was recorded.
    resolution: Array | None = None

    @property
    def columns(self) -> list[str]:
        """Return the names of the variables, and then of the covariates, in a batch."""
        return [
            *(f"y.{i}" for i in range(self.n_variables)),
            *(f"x.{i}" for i in range(self.n_covariates)),
        ]


class Conditional(Protocol):
    """The distributions of some rows. A row that has none gets NaN."""

    def uniforms(self) -> list[Array]:
        """Return each variable's distribution function at the row's own value."""
        ...

    def logits(self) -> list[Array]:
        """Return log(u/(1 − u)) of the same, which is exact in both tails."""
        ...

    def limits(self, p: Array) -> list[Array]:
        """Return each variable's (rows, len(p)) quantiles, as in Theorem 3.1."""
        ...

    def unscored_jumps(self) -> Array:
        """Say which rows depart from earlier ones that have no spread to measure it by."""
        ...


class Family(Protocol):
    def step(self, batch: Batch, segments: Segments, earlier: Array) -> Conditional: ...

    def fits(self, n: Array) -> list[Fit]:
        """Return each variable's sufficient statistics, from each group's n rows so far."""
        ...

    def caveats(self) -> Caveats:
        """Return the reasons to warn, each with its mask of groups."""
        ...


def start(model: Model, rows: Rows) -> Family:
    rows.reserve(2 * rows.n_groups * Sweep.bytes_per_group(len(model.columns)))
    family = _ScaleFamily if model.family in SCALE_FAMILIES else _NormalFamily
    return family(model, rows.n_groups)


_OVERFLOW = "values differ too widely for their sums, so the rows after that are null"


class _NormalFamily:
    """Examples 4.1, 4.3 and 5.1."""

    def __init__(self, model: Model, n_groups: int) -> None:
        self._model = model
        self._sweep = Sweep(
            n_groups,
            model.n_covariates,
            model.n_variables,
            intercept=model.intercept,
            estimate_scale=model.root is None,
        )
        self._log_total = np.zeros(n_groups)

    def step(self, batch: Batch, segments: Segments, earlier: Array) -> Conditional:
        y = batch.many("y")
        if self._model.family == "lognormal":
            y = [np.log(y[0])]
            self._log_total[segments.group] += segments.total(y[0])
        residuals = self._sweep.step([*batch.many("x"), *y], segments, earlier)
        return _Normal(self._model, y, residuals)

    def fits(self, n: Array) -> list[Fit]:
        model, is_log = self._model, self._model.family == "lognormal"
        found: list[Fit] = []
        for s in range(model.n_variables):
            column = model.n_covariates + s
            mean = self._log_total / n if is_log else self._sweep.mean(column, n)
            if model.root is None:
                sd, df = self._sweep.residual_sd(column)
            else:
                sd, df = np.full(len(n), model.root[s, s]), np.maximum(n - 1, 0)
            found.append(NormalFit(mean, sd, df, model.root is not None, is_log))
        return found

    def caveats(self) -> Caveats:
        return Caveats(
            {
                "the columns are so nearly collinear that the values may have lost most of "
                "their digits; centre them, or use orthogonal polynomials": self._sweep.doubtful,
                _OVERFLOW: self._sweep.overflowed,
            }
        )


class _Normal(NamedTuple):
    model: Model
    y: list[Array]
    residuals: list[Residual]

    def _normal_scores(self) -> Array:
        """Return each variable's z, given those before it, under the known covariance."""
        from scipy import linalg

        scaled = [r.error * r.unit * np.sqrt(r.weight) for r in self.residuals]
        z = linalg.solve_triangular(
            self.model.root, scaled, lower=True, check_finite=False
        )
        return np.where(self.residuals[0].weight > 0, z, np.nan)

    def uniforms(self) -> list[Array]:
        from scipy import special

        if self.model.root is not None:
            return list(special.ndtr(self._normal_scores()))
        return [student_cdf(*_student_score(r)) for r in self.residuals]

    def logits(self) -> list[Array]:
        if self.model.root is not None:
            return list(normal_logit(self._normal_scores()))
        return [student_logit(*_student_score(r)) for r in self.residuals]

    def limits(self, p: Array) -> list[Array]:
        from scipy import special

        if self.model.root is None:
            pairs = zip(self.y, self.residuals, strict=True)
            limits = [_student_limits(y, r, p) for y, r in pairs]
        else:
            # Example 5.1: a row's own value lies z conditional sd from the conditional mean.
            sd = np.outer(np.diag(self.model.root), np.sqrt(self.residuals[0].weight))
            mean = self.y - sd * self._normal_scores()
            limits = list(mean[..., None] + sd[..., None] * special.ndtri(p))
        return [np.exp(limits[0])] if self.model.family == "lognormal" else limits

    def unscored_jumps(self) -> Array:
        jumps = np.zeros(len(self.y[0]), dtype=bool)
        for r in self.residuals:
            if r.squares is not None and r.df is not None:
                jumps |= (r.squares == 0) & (r.df > 0) & (r.weight * r.error != 0)
        return jumps


def _student_score(r: Residual) -> tuple[Array, Array]:
    """Return the U of Example 4.3, NaN where a row has none, and its degrees of freedom."""
    assert r.squares is not None and r.df is not None
    t = r.error * np.sqrt(r.weight * r.df / r.squares)
    t[~r.is_defined()] = np.nan
    return t, r.df


def _student_limits(y: Array, r: Residual, p: Array) -> Array:
    assert r.squares is not None and r.df is not None
    # The paper centres on the fit that includes the row itself, as in (4.1).
    fitted = np.where(r.is_defined(), y - r.weight * r.error * r.unit, np.nan)
    scale = r.unit * np.sqrt(r.weight * (r.squares + r.weight * r.error**2))
    t = student_quantiles(r.df, p)
    return fitted[:, None] + scale[:, None] * t / np.sqrt(r.df[:, None] + t * t)


class _ScaleFamily:
    """Example 4.2, and the gamma and Weibull families that follow it."""

    def __init__(self, model: Model, n_groups: int) -> None:
        self._model = model
        self._unit, self._total = np.zeros((2, n_groups))

    def step(self, batch: Batch, segments: Segments, earlier: Array) -> Conditional:
        (y,) = batch.many("y")
        # A group's first positive value is its unit, which keeps powers in range.
        if not self._unit[segments.group].all():
            found, rows = segments.first_where(y > 0)
            group = segments.group[found]
            self._unit[group] = np.where(self._unit[group], self._unit[group], y[rows])
        unit = self._unit[segments.group]
        unit = segments.to_rows(np.where(unit, unit, 1))
        term = y / unit
        if self._model.family == "weibull":
            term **= self._model.shape
        before, _ = segments.sums(term.copy(), self._total)
        after_zeros = before == 0
        before[after_zeros | (before == np.inf)] = np.nan
        return _BetaShare(self._model, term, before, earlier, unit, after_zeros)

    def fits(self, n: Array) -> list[Fit]:
        model = self._model
        shape, power = (
            (model.shape, 1.0) if model.family == "gamma" else (1.0, model.shape)
        )
        return [ScaleFit(self._total, self._unit, np.maximum(n - 1, 0), shape, power)]

    def caveats(self) -> Caveats:
        return Caveats({_OVERFLOW: np.isinf(self._total)})


class _BetaShare(NamedTuple):
    """A row's share of the running sum is Beta(a, (j − 1)a)."""

    model: Model
    term: Array
    before: Array
    earlier: Array
    unit: Array
    after_zeros: Array

    def uniforms(self) -> list[Array]:
        from scipy import special

        if self.model.family != "gamma":
            return [-np.expm1(-self.earlier * np.log1p(self.term / self.before))]
        a = self.model.shape
        return [special.betainc(a, self.earlier * a, 1 / (1 + self.before / self.term))]

    def logits(self) -> list[Array]:
        if self.model.family != "gamma":
            log_above = -self.earlier * np.log1p(self.term / self.before)
            return [np.log(-np.expm1(log_above)) - log_above]
        a = np.full(len(self.term), self.model.shape)
        return [beta_logit(a, self.earlier * a, self.term / self.before)]

    def limits(self, p: Array) -> list[Array]:
        from scipy import special

        a = self.model.shape
        if self.model.family == "gamma":
            distinct, back = np.unique(self.earlier, return_inverse=True)
            share = special.betaincinv(a, distinct[:, None] * a, p)[back]
        else:
            share = -np.expm1(np.log1p(-p) / self.earlier[:, None])
        limits = share * (self.before + self.term)[:, None]
        if self.model.family == "weibull":
            limits **= 1 / a
        return [limits * self.unit[:, None]]

    def unscored_jumps(self) -> Array:
        return self.after_zeros & (self.earlier > 0) & (self.term > 0)
