"""Formulas of several parts in few or unequal clusters, where their correlation is rough.

These settings decide when `estimate` warns that it cannot show how the parts move together.
"""

import numpy as np
import polars as pl

import polars_npq as npq
from trust_cases import reference_data
from trust_cases.estimates import POPULATIONS, clustered, population
from trust_cases.populations import measured, numbered, of_units
from trust_cases.quantiles import CLUSTERED

TITLE = "Formulas in few clusters"
Y = npq.of("y")


def wanted(y, line, in_domain=None):
    """Return the Statistics, and their truths in the population y."""
    low, median, high = np.quantile(y, [0.3, 0.5, 0.6], method="inverted_cdf").tolist()
    below = y <= line * median
    statistics = {
        "share between two values": Y.cdf(high) - Y.cdf(low),
        "poverty rate": Y.cdf(line * Y.median()),
    }
    truths = [np.mean((y > low) & (y <= high)), below.mean()]
    if in_domain is not None:
        domain = Y.where(pl.col("in_domain"))
        statistics["a domain's rate, at everybody's line"] = domain.cdf(
            line * Y.median()
        )
        truths.append(below[in_domain].mean())
    return statistics, dict(zip(statistics, truths, strict=True))


def cases(trials):
    rng = np.random.default_rng(0)
    if (schools := reference_data("apipop")) is not None:
        schools = numbered(schools, "dnum").select(
            "unit", y="api00", in_domain=pl.col("stype") == "M", w=1.0
        )
        asked = wanted(schools["y"].to_numpy(), 0.8, schools["in_domain"].to_numpy())
        for count in (6, 15, 40):
            picks = rng.integers(schools["unit"].n_unique(), size=(trials, count, 1))
            df = of_units(schools, picks)
            yield from measured(
                f"`apipop`, {count} districts", df, CLUSTERED, *asked, TITLE
            )
        # A generator of its own leaves the other settings' samples as they are.
        picks = np.random.default_rng(1).integers(schools.height, size=trials * 40)
        df = schools[picks].with_columns(trial=pl.int_range(pl.len()) // 40)
        singly = npq.Survey("w", strata="trial")
        yield from measured("`apipop`, 40 schools", df, singly, *asked, TITLE)

    _, values = POPULATIONS["lognormal"]
    asked = wanted(population(values), 0.6)
    for count, spread in ((4, 0), (10, 1)):
        df = clustered(rng, values, trials, count, spread, shared=True).filter(s=0)
        setting = f"simulated, {count} {'unequal' if spread else 'equal'} clusters"
        yield from measured(setting, df, CLUSTERED, *asked, TITLE)
