"""Satterthwaite's degrees of freedom and Johnson's skewness, from sums by stratum.

A unit is what was drawn within a stratum: a cluster, or else an observation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polars_npq._arrays.segments import sum_by
from polars_npq._base.types import Array

# A difference of sums that is under this fraction of them is their rounding.
_ROUNDING = 1e-13
# Where one unit leaves less than this of the variance, tr(G²) is lost in rounding.
_DOMINATED = 1e-6
# Replicates' patterns are kept in single precision, and so are their degrees of freedom.
_WHOLE = 1e-6


def spread(products: Array, means: Array) -> Array:
    """Return Σuv − Σu·Σv/n from its two terms, and 0 where they cancel."""
    difference = products - means
    return np.where(abs(difference) < _ROUNDING * abs(products), 0, difference)


@dataclass(frozen=True)
class Strata:
    """Arrays with an entry for each stratum that each of `size` domains touches.

    A stratum adds factor·(Σu² − centring·(Σu)²) to the variance.
    """

    # The stratum's domain, ascending.
    domain: Array
    size: int
    factor: Array
    centring: Array
    # The fraction of its units that were drawn.
    fraction: Array

    def sum(self, by_stratum: Array) -> Array:
        return sum_by(by_stratum, self.domain, self.size)

    def traces(self, powers: Array) -> tuple[Array, Array]:
        """Return tr G and tr(G²), from the units' Σwᵏ for k = 0 to 5, in columns.

        The variance is a quadratic form in the units' errors, with the matrix G = M′BM·X²
        (Bell and McCaffrey, 2002). X is the diagonal of x, the units' shares of the
        domain's weight. M = I − x1′ takes off the domain's mean. B has the block
        c·(I − k·11′) for each stratum, where c is its `factor` and k its `centring`.

        No matrix is formed. M′BM = B + a1′ + 1a′, where a = (x′Bx/2)·1 − Bx. So
        aᵢ = α − c·xᵢ, with one α in each stratum, and the traces need only sₚ = Σxᵖ there.
        """
        c, k = self.factor, self.centring
        total = self.sum(powers[:, 1])
        total = np.where(total > 0, total, 1)[self.domain]
        s1, s2, s3, s4, s5 = (powers[:, p] / total**p for p in range(1, 6))
        xbx = self.sum(c * (s2 - k * s1**2))
        alpha = xbx[self.domain] / 2 + c * k * s1
        # Σa·x², by stratum and by domain.
        ax2 = alpha * s2 - c * s3
        all_ax2 = self.sum(ax2)

        # tr G = tr(BX²) + 2·Σa·x².
        trace_b = self.sum(c * (1 - k) * s2)
        trace = trace_b + 2 * all_ax2
        # tr(G²) = tr((BX²)²) + 4·a′X²BX²1 + 2·(Σa·x²)² + 2·Σx²·Σa²x².
        trace_of_square = (
            self.sum(c**2 * ((1 - 2 * k) * s4 + (k * s2) ** 2))
            + 4 * self.sum(c * (alpha * s4 - c * s5 - k * ax2 * s2))
            + 2 * all_ax2**2
            + 2 * self.sum(s2) * self.sum(alpha * (ax2 - c * s3) + c**2 * s4)
        )

        # Where one unit has nearly all the weight, G has rank 1; or 0, if it is the only one.
        dominated = trace < _DOMINATED * trace_b
        trace = np.where(dominated, _DOMINATED * trace_b, trace)
        trace = trace * (self.sum(powers[:, 0]) > 1)
        return trace, np.where(dominated, trace**2, trace_of_square)

    def skewness(self, sums: Array, squares: Array, cubes: Array) -> Array:
        """Return the (2, domains, m) a and b of Johnson's term, se·(a·z² + b)/6.

        They are Σ(1 − f)(2 − f)u³ and Σ(1 − f)(1 − 2f)u³, over (Σ(1 − f)u²)^1.5, with f the
        fraction and u centred in its stratum. The arguments are Σu, Σu² and Σu³, not centred.
        """
        f = self.fraction[:, None]
        mean = self.centring[:, None] * sums
        second = spread(squares, mean * sums).clip(0)
        # Σ(u − mean)³ = Σu³ − 3·mean·Σu² + 2·mean²·Σu.
        third = (cubes - 3 * mean * squares + 2 * mean**2 * sums) * (second > 0)
        # Only rounding could take it past this bound.
        third = (1 - f) * third.clip(-(second**1.5), second**1.5)
        numerators = np.array(
            [self.sum((2 - f) * third), self.sum((1 - 2 * f) * third)]
        )
        coefficients = numerators / self.sum((1 - f) * second) ** 1.5
        return np.nan_to_num(coefficients, posinf=0, neginf=0)


def satterthwaite(trace: Array, trace_of_square: Array) -> Array:
    """Return (tr G)²/tr(G²), which is at least 1 unless G is zero."""
    return np.where(trace > 0, np.fmax(trace**2 / trace_of_square, 1), 0)


def whole_if_near(df: Array) -> Array:
    """Return the whole degrees of freedom of equal units as such, for rules to compare."""
    whole = np.rint(df)
    return np.where(abs(df - whole) < _WHOLE * whole, whole, df)
