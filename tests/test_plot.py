import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly

vl_convert = pytest.importorskip("vl_convert")

ODD = "a.b[0] 'x\" <i>"
TABLES = {
    "fractiles": lambda f, by: f.fractile_quantiles(
        "food", "income", [0.2, 0.5], k=3, by=by
    ),
    "fractiles nested": lambda f, by: f.fractile_quantiles(
        "food", ["income", "age"], k=2, by=by
    ),
    "fractiles of times": lambda f, by: f.fractile_quantiles(
        pl.duration(minutes="age"), pl.col("id").cast(pl.Date), k=3, by=by
    ),
    "rr_distribution": lambda f, by: f.rr_distribution(
        "food", {"A": 0.8, "B": 0.2}, sample="arm", by=by
    ),
    "tilt": lambda f, by: f.tilt_distribution("food", "arm", by=by),
    "tilt quantiles": lambda f, by: f.tilt_quantiles("food", "arm", by=by),
    "sequential": lambda f, by: f.sequential_path("food", 0.5, error_cost=10, by=by),
}


def rows_of(chart):
    (rows,) = chart.to_dict()["datasets"].values()
    return rows


@pytest.mark.parametrize("by", [None, ODD])
@pytest.mark.parametrize("name", TABLES)
def test_charts_render_with_odd_names_and_many_rows(name, by):
    df = npq.datasets.simulated_survey(9000)
    df = df.with_columns(
        pl.col("region").replace({"east": "</text>{x}", "west": None}).alias(ODD)
    )
    chart = getattr(npq.plot, name.split()[0])(TABLES[name](df.lazy().npq, by))
    assert 0 < len(rows_of(chart)) <= 4000
    svg = vl_convert.vegalite_to_svg(json.dumps(chart.to_dict()))
    assert "NaN" not in svg
    assert svg.count("mark-area") + svg.count("mark-rect") + svg.count("mark-line") > 0
    if by:
        assert ">a.b[0] 'x\" &lt;i&gt;<" in svg
        assert ">&lt;/text&gt;{x}<" in svg


def test_thinning_keeps_the_ends_and_says_what_it_left_out():
    df = npq.datasets.simulated_survey(20_000)
    path = df.npq.sequential_path("food", 0.5, error_cost=1e9)
    chart = npq.plot.sequential(path)
    assert [rows_of(chart)[i]["n"] for i in (0, -1)] == [path["n"][0], path["n"][-1]]
    assert chart.title.subtitle == ["Thinned for display."]
    with quietly():
        many = npq.plot.sequential(
            df.npq.sequential_path("food", 0.5, error_cost=1e9, by="age")
        )
    assert "Only the first 40 of 68 series are shown." in many.title.subtitle


def test_uniformity_draws_the_gap_from_uniform():
    u = ((np.arange(2000) + 0.5) / 2000) ** 2
    pooled = pl.DataFrame({"a": [*u[::2], None], "b": [None, *u[1::2]]}).to_struct("u")
    for values in (pl.Series(u), pooled, pl.DataFrame({"y": 1, "cpit": u})):
        rows = rows_of(npq.plot.uniformity(values))
        assert [r["gap"] for r in rows] == pytest.approx(
            [r["u"] ** 0.5 - r["u"] for r in rows], abs=5e-4
        )
        assert rows[0]["upper"] == pytest.approx(1.358 / 2000**0.5, rel=0.01)
    with pytest.raises(ValueError, match="between 0 and 1"):
        npq.plot.uniformity(pl.Series([0.5, 2]))


def test_the_wrong_table_is_named():
    with pytest.raises(ValueError, match=r"result of sequential_path; it lacks \['n'"):
        npq.plot.sequential(npq.datasets.engel())


def test_altair_is_named_when_it_is_absent(monkeypatch):
    monkeypatch.setitem(sys.modules, "altair", None)
    with pytest.raises(ImportError, match=r"polars-npq\[plot\]"):
        npq.plot.uniformity(pl.Series([0.5]))


def test_heavy_libraries_load_only_on_use():
    code = "import sys, polars_npq; print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "polars" in loaded
    assert not {"altair", "scipy", "pyarrow", "tqdm", "cloudpickle"} & set(loaded)
