"""What `explain` shows of a lazy result."""

import polars as pl
import polars.selectors as cs
import pytest

import polars_npq as npq
from tests.calls import typical

c, MEAN = pl.col, {"mean": npq.of("y").mean()}
REPLICATED = npq.Survey("w", replicates=cs.starts_with("rep"), replicate_method="sdr")


@pytest.mark.parametrize(
    ("call", "detail"),
    [
        (lambda ns: ns.cpit("y"), 'columns ["y"]'),
        (
            lambda ns: ns.cpit(cs.by_name("x", "y"), "multivariate_normal"),
            'columns ["x", "y"]',
        ),
        (
            lambda ns: ns.quantile(c("y") / c("x"), 0.5, weights="w", by=["g", "s"]),
            'columns ["y", "x", "w"] by ["g", "s"]',
        ),
        (
            lambda ns: ns.estimate(MEAN, by=c("g").alias("a\nb"), margins=True),
            r'columns ["y"] by ["a\nb"]',
        ),
        (
            lambda ns: ns.estimate(MEAN, survey=npq.Survey("w", strata="s")),
            'columns ["y", "w", "s"]',
        ),
        (lambda ns: ns.estimate(MEAN, survey=REPLICATED), '"rep5", ... 74 more]'),
    ],
)
def test_a_plan_names_the_columns_and_keys(call, detail):
    lf = typical().lazy().with_columns(**{f"rep{r}": c("w") for r in range(80)})
    assert call(lf.npq).explain().endswith(detail)


@pytest.mark.parametrize("kind", ["parquet", "ipc"])
def test_the_guard_says_what_it_is(tmp_path, kind):
    getattr(typical(), f"write_{kind}")(tmp_path / "file")
    plan = getattr(pl, f"scan_{kind}")(tmp_path / "file").npq.cpit("y").explain()
    assert "read nothing, and guard its files from a sink" in plan
    if kind == "parquet":
        assert len(plan.splitlines()) <= 12
