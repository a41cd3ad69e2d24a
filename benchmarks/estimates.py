"""`estimate` on simulated survey rows: a whole report, means, and the Gini index."""

import contextlib
import io
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import svy
from harness import (
    capped,
    close,
    heading,
    parquet,
    race,
    row,
    simulated,
    survey_shaped,
    timed,
)

import polars_npq as npq

# A fraction on the command line shrinks every job, for a quick try.
SCALE = float(sys.argv[1]) if len(sys.argv) > 1 else 1
REPORT_CODE = """
income = npq.of("income")
design = npq.Survey("weight", strata="stratum", cluster="cluster")
report = {
    "median": income.median(),
    "P90/P10": income.quantile(0.9) / income.quantile(0.1),
    "poverty rate": income.cdf(0.6 * income.median(), strict=True),
    "top tenth": income.share(0.9, 1),
    "Gini": income.gini(),
    "oldest": income.where(pl.col("age") >= 15).median() / income.median(),
}
"""
NAMES = {"npq": npq, "pl": pl}
exec(REPORT_CODE, NAMES)
INCOME, DESIGN, REPORT = NAMES["income"], NAMES["design"], NAMES["report"]
WITHOUT_GINI = {label: each for label, each in REPORT.items() if label != "Gini"}
PERCENTILES = {f"P{k}": INCOME.quantile(k / 100) for k in range(1, 100)}


def passes(df, statistics):
    """Count the passes over partitions, which keep no rows in between."""
    with (
        ThreadPoolExecutor(1) as pool,
        contextlib.redirect_stderr(io.StringIO()) as bars,
    ):
        frame = npq.partitioned([df.lazy()], executor=pool).using(progress=True)
        frame.estimate(statistics, survey=DESIGN, by="state").collect()
    return len(set(re.findall(r"pass (\d+)", bars.getvalue())))


def report():
    title = "A report by 50 states, 10M rows in 2,000 clusters"
    heading(title, "call", "time", "against one interval", "passes")
    df = survey_shaped(int(10_000_000 * SCALE))
    frame, options = npq.frame(df), {"survey": DESIGN, "by": "state"}
    base, want = timed(lambda: frame.quantile_interval("income", 0.5, **options))
    row("`quantile_interval` of the median", f"{base:.2f} s", "", "")
    for name, statistics in (
        ("`estimate` of the median", {"median": REPORT["median"]}),
        ("six statistics", REPORT),
        ("the five without the Gini index", WITHOUT_GINI),
        ("those and 99 percentiles", WITHOUT_GINI | PERCENTILES),
    ):
        seconds, got = timed(lambda s=statistics: frame.estimate(s, **options), 3)
        medians = got.filter(statistic="median")["estimate", "lower", "upper"]
        close(medians, want["quantile", "lower", "upper"])
        count = passes(df.head(1_000_000), statistics)
        row(name, f"{seconds:.2f} s", f"{seconds / base:.1f}×", count)


def gini_by_sorting(df, y, w):
    """The estimate alone, as one would write it in polars."""
    y, w = pl.col(y).cast(pl.Float64), pl.col(w).cast(pl.Float64)
    rank = (w.cum_sum() - w / 2) / w.sum()
    gini = 2 * (w * y * rank).sum() / (w * y).sum() - 1
    return df.lazy().select(y, w).drop_nulls().sort(y).select(gini).collect().item()


def peers():
    heading("Estimates")
    df = survey_shaped(int(2_000_000 * SCALE))
    # svy's sample is built beforehand, so that only its estimation is timed.
    floats = df.cast({"income": pl.Float64, "weight": pl.Float64})
    sample = svy.Sample(
        floats, svy.Design(wgt="weight", stratum="stratum", psu="cluster")
    )
    both = {"mean": INCOME.mean(), "total": INCOME.total()}

    def ours():
        table = npq.frame(df).estimate(both, survey=DESIGN, by="age")
        return table.sort("statistic", "age")["estimate", "se"].to_numpy()

    def theirs():
        tables = [
            method("income", by="age", drop_nulls=True).to_polars()
            for method in (sample.estimation.mean, sample.estimation.total)
        ]
        return np.vstack([t.sort(pl.col("age").cast(int))["est", "se"] for t in tables])

    race("means and totals by 20 ages, 2M rows", ours, {"svy": theirs}, same=close)

    n = int(10_000_000 * SCALE)
    for kind, df, y, w in (
        ("heaped", survey_shaped(n), "income", "weight"),
        ("distinct", simulated(n).select(pl.col("y").exp(), "w"), "y", "w"),
    ):
        gini = {"Gini": npq.of(y).gini()}
        race(
            f"Gini index with its error, 10M weighted {kind} values",
            lambda df=df, s=gini, w=w: npq.frame(df).estimate(s, weights=w)["estimate"],
            {"a polars sort, no error": lambda a=(df, y, w): gini_by_sorting(*a)},
            same=close,
        )


def out_of_core():
    heading("A report under a 1 GiB cap", "job", "time", "peak memory")
    files = parquet(max(int(100_000_000 * SCALE), 5_000_000), survey_shaped)
    code = REPORT_CODE + (
        'table = lf.npq.estimate(report, survey=design, by="state").collect()\n'
        'answer = table["estimate", "lower", "upper"].rows()'
    )
    seconds, peak, answer = capped(code, files)
    # A state is whole strata, so its rows alone give the same table.
    first = pl.scan_parquet(files).filter(state="State 00").collect()
    want = npq.frame(first).estimate(REPORT, survey=DESIGN)
    close(np.array(answer[: len(REPORT)], float), want["estimate", "lower", "upper"])
    row("six statistics, 100M rows of parquet", f"{seconds:.1f} s", f"{peak:.0f} MiB")


def households(n, seed):
    return survey_shaped(n, seed).with_columns(home=pl.int_range(n) // 2)


def curves():
    heading("Curves on 400,000 rows", "job", "limit", "time", "peak memory")
    files = parquet(400_000, households, file_rows=400_000)
    names = {**NAMES, "df": pl.read_parquet(files)}
    shares = "share(0, [k / 1001 for k in range(1, 1001)])"
    points = "cdf([2500 * k for k in range(1, 41)])"
    for job, statistic, cluster, limit in [
        ("a mean", "mean()", None, "32MB"),
        ("1,000 shares", shares, None, "32MB"),
        ("40 points of a cdf, in 200,000 clusters", points, "home", "512MB"),
    ]:
        call = (
            f'estimate({{"it": npq.of("income").{statistic}}}, '
            f'survey=npq.Survey("weight", cluster={cluster!r}))'
        )
        limited = f'lf.npq.using(memory_limit="{limit}").{call}.collect()'
        seconds, peak, answer = capped(f'answer = {limited}["se"].to_list()', files)
        close(answer, eval(f"df.npq.{call}", names)["se"])
        row(job, limit, f"{seconds:.1f} s", f"{peak:.0f} MiB")


if __name__ == "__main__":
    # Nearly a tenth of the incomes are zero, so P90/P10 has no limits in small states.
    warnings.filterwarnings("ignore", ".*denominator", npq.NpqWarning)
    report()
    peers()
    out_of_core()
    curves()
