"""Confidence limits of a function of several estimates, after Zou and Donner (2008).

Each estimate has a *position*: 0 at its value, and −1 and 1 at its own limits. With R
their correlations, the positions s with s′R⁻¹s ≤ 1 make a region, and the function's
least and greatest values there are its limits. These functions pick the points to try.

Positions are (..., points, k) for k estimates, and correlations are (..., k, k).
"""

from __future__ import annotations

import numpy as np

from polars_npq._base.types import Array


def steepest(slope: Array, correlation: Array) -> Array:
    """Return the one point Rg/√(g′Rg), where a function of slope g (..., k) is greatest."""
    g = _direction(np.nan_to_num(slope, posinf=0, neginf=0))
    r_g = np.einsum("...ij,...j->...i", correlation, g)
    g_r_g = (r_g * g).sum(axis=-1, keepdims=True)
    length = np.sqrt(np.maximum(g_r_g, 0))
    # A function without slope stays at the estimates.
    point = r_g / np.where(length > 0, length, np.inf)
    return point[..., None, :].clip(-1, 1)


def extreme_points(change: Array, correlation: Array) -> Array:
    """Return the steepest point for `change`, the k points at a limit, and their opposites.

    The first suits a smooth function, and the others the steps of heaps. Where estimate
    i is at its upper limit, the positions are row i of R.
    """
    forward = np.concatenate([steepest(change, correlation), correlation], axis=-2)
    return np.concatenate([forward, -forward], axis=-2).clip(-1, 1)


def one_sided(up: Array, down: Array, correlation: Array) -> Array:
    """Return the points of a sum's greatest and least values.

    `up` and `down` (..., k) are its changes as each estimate alone goes to 1 and to −1.
    For independent estimates, the distances to the limits on one side add in squares.
    """
    # How far each estimate can raise the sum, and lower it. The sign is that of the
    # position at which it does so.
    rise = np.where(up >= down, up.clip(min=0), -down.clip(min=0))
    fall = np.where(up <= down, -up.clip(max=0), down.clip(max=0))
    points = steepest(rise, correlation), steepest(fall, correlation)
    return np.concatenate(points, axis=-2)


def holding(i: int, stops: Array, slope: Array, correlation: Array) -> Array:
    """Return the points that hold estimate i at each of (cases, m) stops.

    The others go as far as they then can, up the slope and down it. With two estimates,
    the other is at ρs ± √((1 − ρ²)(1 − s²)). A stop that is NaN gives the point 0.
    """
    rho = correlation[:, None, i]
    stop = stops[..., None]
    # Given estimate i, the others centre on ρs and have the covariances R − ρρ′.
    centre = stop * rho
    conditional = correlation - rho * rho.transpose(0, 2, 1)
    room = np.sqrt(1 - stop**2) * steepest(slope, conditional)
    return np.nan_to_num(np.hstack([centre + room, centre - room])).clip(-1, 1)


def delta_error(slope: Array, correlation: Array) -> Array:
    """Return √(g′Rg), for each estimate's slope g times its standard error."""
    # The largest slope is taken out of the root, and multiplies it afterwards.
    scaled = _direction(slope)
    variance = np.einsum("...i,...ij,...j->...", scaled, correlation, scaled)
    return abs(slope).max(axis=-1) * np.sqrt(np.maximum(variance, 0))


def _direction(slope: Array) -> Array:
    """Scale slopes to at most 1, since the squares of large ones would overflow."""
    largest = abs(slope).max(axis=-1, keepdims=True)
    return slope / np.where(largest > 0, largest, 1)
