"""Slow, plain versions of the formulas that several topics' tests share."""

import math
from fractions import Fraction

import numpy as np
from scipy import stats


def exact(number):
    """The decimal that a float was written as."""
    return Fraction(repr(float(number)))


def steps(y, w=None):
    """Each distinct value with its F, in exact arithmetic."""
    weights = {}
    for value, weight in zip(y, [1] * len(y) if w is None else w, strict=True):
        weights[value] = weights.get(value, 0) + exact(weight)
    total, running, out = sum(weights.values()), 0, []
    for value in sorted(weights):
        running += weights[value]
        out.append((value, running / total))
    return out


def quantile(y, p, w=None, method="inverted_cdf"):
    if not len(y):
        return None
    p, ordered = exact(p), sorted(y)
    if method == "floor":
        return ordered[max(1, math.floor(len(y) * p)) - 1]
    if method == "linear":
        whole, part = divmod((len(y) - 1) * p, 1)
        low, high = ordered[whole], ordered[min(whole + 1, len(y) - 1)]
        return low if part == 0 or low == high else (1 - part) * low + part * high
    table = steps(y, w)
    i = next(i for i, (_, cdf) in enumerate(table) if cdf >= p)
    if method == "averaged_inverted_cdf" and table[i][1] == p and p < 1:
        return (table[i][0] + table[i + 1][0]) / 2
    return table[i][0]


def woodruff(y, p, w, confidence=0.95, center="p", se_of=None, df=None):
    """Woodruff's limits; `se_of` maps an indicator to the standard error of its mean."""
    y, w = np.asarray(y), np.asarray(w)
    n, q = len(y), quantile(y, p, w)

    def independent(z):
        scores = w * (z - np.average(z, weights=w)) / w.sum()
        return math.sqrt(n / (n - 1) * (scores**2).sum())

    df = n - 1 if df is None else df
    if df < 1:
        return None, None
    se_of = se_of or independent
    middle, s = np.average(y <= q, weights=w), se_of(y <= q)
    if center == "p":
        middle, s = p, max(s, se_of(y < q))
    t = stats.t.ppf((1 + confidence) / 2, df)
    ends = (middle - t * s, middle + t * s)
    return tuple(quantile(y, c, w) if 0 <= c <= 1 else None for c in ends)


def fractiles(x, k, w=None, ties="together"):
    w = [exact(v) for v in ([1] * len(x) if w is None else w)]
    keys = list(x) if ties == "together" else [(v, i) for i, v in enumerate(x)]
    at = {}
    for key, weight in zip(keys, w, strict=True):
        at[key] = at.get(key, 0) + weight
    below, total, label = 0, sum(w), {}
    for key in sorted(at):
        label[key] = math.ceil(k * (below + at[key] / 2) / total)
        below += at[key]
    return [label[key] for key in keys]


def usable(df, *columns, weights=None):
    df = df.drop_nulls([*columns, *([weights] if weights else [])]).drop_nans()
    return df.filter(df[weights] > 0) if weights else df


def within_error(rate, target, trials, sigmas=3.5):
    """Say if a simulated rate is the target, give or take simulation error."""
    return abs(rate - target) <= margin(target, trials, sigmas)


def margin(target, trials, sigmas=3.5):
    return sigmas * math.sqrt(target * (1 - target) / trials)
