"""Statistics inside polars queries: `to_expr`, and a battery of questions by a selector."""

import sys

import numpy as np
import polars as pl
import polars.selectors as cs
from harness import close, heading, race, simulated, survey_shaped

import polars_npq as npq

# A fraction on the command line shrinks every job, for a quick try.
SCALE = float(sys.argv[1]) if len(sys.argv) > 1 else 1
c = pl.col


def gini_of_sorted(y, w):
    rank = (w.cum_sum() - w / 2) / w.sum()
    return (2 * (w * y * rank).sum() / (w * y).sum() - 1).alias("gini")


def gini_queries(df):
    """Return ways to write a weighted Gini index by group in polars alone."""
    rows = df.lazy().drop_nulls("y").cast({"y": pl.Float64, "w": pl.Float64})
    in_order = gini_of_sorted(c("y"), c("w"))
    return {
        "polars, a sort in each group": rows.group_by("g").agg(
            gini_of_sorted(c("y").sort(), c("w").sort_by("y"))
        ),
        "polars, one sort": rows.sort("y").group_by("g").agg(in_order),
        "polars, a sort of the distinct values": rows.group_by("g", "y")
        .agg(c("w").sum())
        .sort("y")
        .group_by("g")
        .agg(in_order),
    }


def gini_in_agg(kinds=("distinct", "heaped")):
    n = int(10_000_000 * SCALE)
    makers = {
        "distinct": lambda: simulated(n).select(c("y").exp(), "w"),
        "heaped": lambda: survey_shaped(n).select(y="income", w="weight"),
    }
    gini = npq.of("y").gini().to_expr(weights="w").alias("gini")

    def answer_of(query):
        return lambda: query.sort("g").collect()["gini"]

    for kind in kinds:
        df = makers[kind]().with_columns(
            g=np.random.default_rng(1).integers(1000, size=n)
        )
        race(
            f"`to_expr` of a Gini index, 10M {kind} values in 1,000 groups",
            answer_of(df.lazy().group_by("g").agg(gini)),
            {name: answer_of(query) for name, query in gini_queries(df).items()},
            same=close,
        )


def battery():
    n = int(200_000 * SCALE)
    rng = np.random.default_rng(0)
    names = [f"q{j}" for j in range(200)]
    # Answers from 1 to 5, a sixth of them missing.
    answers = pl.DataFrame(rng.integers(6, size=(n, 200), dtype=np.int8), schema=names)
    df = survey_shaped(n).hstack(answers.select(pl.all().replace(0, None)))
    design = npq.Survey("weight", strata="stratum", cluster="cluster")

    def table(statistics):
        return df.npq.estimate(statistics, survey=design)["estimate", "lower", "upper"]

    for job, scored in (("means", lambda q: q), ("shares who agree", lambda q: q >= 4)):
        race(
            f"{job} for 200 questions by a selector, 200,000 rows",
            lambda f=scored: table(npq.of(f(cs.starts_with("q"))).mean()),
            {
                "a dictionary": lambda f=scored: table(
                    {name: npq.of(f(c(name))).mean() for name in names}
                )
            },
            same=close,
        )


if __name__ == "__main__":
    heading("In a polars pipeline")
    gini_in_agg()
    battery()
