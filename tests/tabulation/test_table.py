"""`npq.table`. The expected cells are written out, for results that are written out."""

import datetime as dt
import io

import polars as pl
import pytest

import polars_npq as npq
from tests.forms import quietly

PEOPLE = npq.datasets.simulated_survey(600)
FOOD = npq.of("food")
DASH = "–"


def result(estimate, lower=None, upper=None, *, statistic="m", n=50, **keys):
    """Return a result of `estimate`. Without keys, its rows are the groups 0, 1, and so on."""
    numbers = {"estimate": estimate, "lower": lower, "upper": upper}
    return pl.DataFrame(
        {
            **(keys or {"g": range(len(estimate))}),
            "statistic": statistic,
            **numbers,
            "n": n,
        },
        schema_overrides=dict.fromkeys(numbers, pl.Float64),
    )


def cells(frame, **arguments):
    return npq.table(frame, **arguments)["estimate"].to_list()


TWO_WAY = result(
    [10, 0.25, 20, 0.5],
    [8.04, 0.2, 17, 0.4],
    [12.5, 0.3, 23, 0.6],
    statistic=["mean", "rate"] * 2,
    n=[40, 40, 20, 20],
    sex=["f", "f", "m", "m"],
)


def test_keys_go_down_unless_they_are_named():
    assert npq.table(TWO_WAY).to_dict(as_series=False) == {
        "sex": ["f", "f", "m", "m"],
        "statistic": ["mean", "rate", "mean", "rate"],
        "estimate": [
            "10.0 (8.0 to 12.5)",
            "0.25 (0.20 to 0.30)",
            "20.0 (17.0 to 23.0)",
            "0.50 (0.40 to 0.60)",
        ],
    }


@pytest.mark.parametrize(
    ("on", "columns", "rows"),
    [
        (
            "sex",
            ["statistic", "f", "m"],
            [("mean", "10", "20"), ("rate", "0.25", "0.5")],
        ),
        (
            "statistic",
            ["sex", "mean", "rate"],
            [("f", "10", "0.25"), ("m", "20", "0.5")],
        ),
        (
            ["statistic", "sex"],
            ["mean, f", "mean, m", "rate, f", "rate, m"],
            [("10", "20", "0.25", "0.5")],
        ),
    ],
)
def test_the_keys_named_go_across(on, columns, rows):
    table = npq.table(TWO_WAY.lazy(), on=on, cell="{estimate:g}")
    assert (table.columns, table.rows()) == (columns, rows)


def test_every_number_lands_where_a_pivot_puts_it():
    report = {"food": FOOD.median(), "age": npq.of("age").mean()}
    got = PEOPLE.lazy().npq.compare(report, "arm", by="region")
    table = npq.table(got, on="region", cell="{estimate:.17g}")
    plain = got.collect().pivot(
        "region", index=["sample", "statistic"], values="estimate"
    )
    assert set(table.dtypes) == {pl.String}
    assert table.cast(plain.schema).equals(plain)


def test_a_result_that_was_sorted_keeps_its_order():
    ranked = TWO_WAY.sort("estimate", descending=True)
    assert cells(ranked, cell="{estimate:g}") == ["20", "10", "0.5", "0.25"]
    assert npq.table(ranked, on="sex").columns == ["statistic", "m", "f"]


@pytest.mark.parametrize("from_a_file", [False, True])
def test_margins_null_keys_and_values_that_read_like_them_are_apart(from_a_file):
    df = pl.DataFrame({"g": ["All", "missing", None, "all"] * 30, "y": range(120)})
    with pytest.warns(npq.NpqWarning, match="differ only in case"):
        got = df.npq.estimate({"m": npq.of("y").mean()}, by="g", margins=True)
    if from_a_file:
        got = pl.read_csv(io.StringIO(got.write_csv()))
    assert npq.table(got, on="statistic", cell="{n}").rows() == [
        ("“All”", "30"),
        ("all", "30"),
        ("“missing”", "30"),
        ("missing", "30"),
        ("All", "120"),
    ]


def test_labels_that_the_first_group_lacks_are_still_in_order():
    df = PEOPLE.remove(region="east", arm="A")
    got = df.npq.quantile_interval("food", 0.5, by=["region", "arm"], margins=True)
    assert npq.table(got, on="region")["arm"].to_list() == ["A", "B", "All"]
    table = npq.table(got, on="arm")
    assert table.columns == ["region", "p", "A", "B", "All"]
    assert table["A"][0] == DASH


def test_a_group_without_rows_is_left_out_but_an_empty_category_stays():
    counts = result([0, 0, 5, 0], n=[0, 0, 5, 0], g=["a", "a", "b", "b"])
    counts.insert_column(2, pl.Series("level", ["x", "y"] * 2))
    table = npq.table(counts, on="g", cell="{estimate}")
    assert table.to_dict(as_series=False) == {
        "statistic": ["m", "m"],
        "level": ["x", "y"],
        "b": ["5", "0"],
    }


def test_points_and_categories_are_rows_in_their_own_order():
    arm = npq.of(pl.col("arm").cast(pl.Enum(["B", "A"])))
    report = {
        "q": FOOD.quantile([0.9, 0.1 + 0.2]),
        "m": FOOD.mean(),
        "a": arm.proportions(),
    }
    got = PEOPLE.npq.estimate(report, by="region")
    assert npq.table(got, on="region")[:, :3].rows() == [
        ("q", "0.9", ""),
        ("q", "0.3", ""),
        ("m", "", ""),
        ("a", "", "B"),
        ("a", "", "A"),
    ]
    assert npq.table(got, on=["statistic", "at", "level"]).columns == (
        ["region", "q, 0.9", "q, 0.3", "m", "a, B", "a, A"]
    )


def test_variables_and_parts_are_keys_and_each_variable_has_its_own_digits():
    report = {"m": npq.of(["food", "age"]).mean()}
    with quietly():
        gaps = PEOPLE.npq.compare(
            report, "arm", by="region", margins=True, balance="answer", decompose=True
        )
    table = npq.table(gaps, on="part")
    parts = ["total", "explained", "unexplained"]
    assert table.columns == ["region", "sample", "variable", "statistic", *parts]
    assert table["region"][8:].to_list() == ["All", "All"]
    assert table["total"].str.contains(".", literal=True).to_list() == [False, True] * 5


@pytest.mark.parametrize(
    "name", ["value", "part", "level", "pooled", "^.*$", "*", "index"]
)
def test_a_key_may_have_any_name(name):
    got = result([1, 2], **{name: ["a", None]})
    assert npq.table(got, on=name, cell="{estimate}").to_dict(as_series=False) == {
        "statistic": ["m"],
        "a": ["1"],
        "missing": ["2"],
    }


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([False, True], ["false", "true"]),
        ([2.0, float("nan")], ["2", "nan"]),
        ([9, 2020], ["9", "2020"]),
        ([dt.date(2020, 1, 2), None], ["2020-01-02", "missing"]),
        ([{"a": 1, "b": "x"}, {"a": 2, "b": None}], ["1, x", "2, missing"]),
        (["statistic", "Statistic"], ["statistic (2)", "Statistic (3)"]),
    ],
)
def test_labels_of_any_dtype(values, labels):
    assert npq.table(result([1, 2], g=values), on="g").columns[1:] == labels


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        # A typical margin of 3,000 has two digits in hundreds.
        ([(27849, 24851, 30851)], ["27,800 (24,900 to 30,900)"]),
        ([(0.23356, 0.21562, 0.25859)], ["0.234 (0.216 to 0.259)"]),
        ([(-0.0004, -0.21, 0.2051)], ["0.00 (-0.21 to 0.21)"]),
        # The narrowest interval is not rounded away.
        (
            [(500, 400, 600), (500, 400, 600), (5.55, 5.31, 5.79)],
            [*["500.0 (400.0 to 600.0)"] * 2, "5.5 (5.3 to 5.8)"],
        ),
        # Whole numbers get no decimals, and years no comma.
        ([(1975, 1974, 1976)], ["1975 (1974 to 1976)"]),
        # A known total keeps its digits.
        ([(629627, 629627 - 1e-9, 629627 + 1e-9)], ["629,627 (629,627 to 629,627)"]),
        ([(1 / 3, None, None)], [f"0.3333 ({DASH} to {DASH})"]),
        ([(2.345, 1.111, None)], [f"2.3 (1.1 to {DASH})"]),
        ([(2.345, 1.111, float("inf"))], ["2.3 (1.1 to inf)"]),
        (
            [(0, 0, 0), (None, None, None), (float("nan"),) * 3],
            ["0 (0 to 0)", DASH, DASH],
        ),
    ],
)
def test_default_digits_follow_the_margins_of_error(rows, expected):
    assert cells(result(*map(list, zip(*rows, strict=True)))) == expected


def test_a_field_without_a_format_gets_digits_of_its_own():
    got = result([1.2345], [1.1], [1.4]).with_columns(se=0.0712, deff=2.34567)
    got = got.insert_column(2, pl.Series("value", [24000.4]))
    assert cells(got, cell="{estimate} ({se}) {value} {deff} {n} {g}") == [
        "1.23 (0.07) 24,000 2.346 50 0"
    ]


def test_formats_by_statistic_leave_the_others_their_default():
    assert cells(TWO_WAY, cell={"rate": "{estimate:.1%} {{n={n:,}}}"}) == [
        "10.0 (8.0 to 12.5)",
        "25.0% {n=40}",
        "20.0 (17.0 to 23.0)",
        "50.0% {n=20}",
    ]


def test_enums_dates_and_durations():
    grades = pl.Enum(["low", "mid", "high"])
    df = pl.DataFrame({"day": range(100)}).with_columns(
        grade=pl.Series(["low"] * 48 + ["mid"] * 32 + ["high"] * 20, dtype=grades),
        date=pl.date(2020, 1, 1) + pl.duration(days=pl.col("day") // 80),
        wait=pl.duration(hours=1 + pl.col("day") // 80),
    )
    assert cells(df.npq.estimate({"m": npq.of("grade").median()})) == [
        "mid (low to mid)"
    ]
    dates = df.npq.quantile_interval("date", 0.5)
    assert npq.table(dates).row(0) == ("0.5", "2020-01-01 (2020-01-01 to 2020-01-01)")
    assert npq.table(dates, cell="{quantile:%d/%m/%Y}").row(0)[1] == "01/01/2020"
    waits = df.npq.quantile_interval("wait", 0.5)
    assert npq.table(waits).row(0)[1] == "1:00:00 (1:00:00 to 1:00:00)"
    with pytest.raises(ValueError, match="field 'quantile', which is Duration.*'.1f'"):
        npq.table(waits, cell="{quantile:.1f}")


def test_a_fractile_has_its_range_unless_groups_go_across():
    df = pl.DataFrame({"x": range(200), "g": ["a", "b"] * 100}).with_columns(
        y=pl.col("x")
    )
    fit = df.npq.fractile_quantiles("y", "x", [0.25, 0.5], k=2)
    assert npq.table(fit, on="p", cell="{quantile}").to_dict(as_series=False) == {
        "fractile": ["1", "2"],
        "range": ["0 to 99", "100 to 199"],
        "0.25": ["24", "124"],
        "0.5": ["49", "149"],
    }
    means = df.npq.fractile_means("y", "x", k=2, by="g")
    assert npq.table(means, on="g", cell="{mean:g}").rows() == [
        ("1", "49", "50"),
        ("2", "149", "150"),
    ]
    nested = df.with_columns(z=pl.col("x") % 2).npq.fractile_means("y", ["x", "z"], k=2)
    table = npq.table(nested, cell="{n}")
    assert table.columns == ["fractile", "x", "z", "mean"]
    assert table.row(3) == ("4", "100 to 199", "1", "50")
    # The limits of a coverage are not those of its share.
    coverage = df.npq.fractile_coverage("y", "x", {0.5: 49}, k=2)
    assert npq.table(coverage)["share"].to_list() == ["0.5", "0.0"]


def test_withheld_cells_show_no_number_and_do_not_set_the_digits():
    got = result([5123, 1.23], [4e3, 1.2], [6e3, 1.3], n=[40, 3])
    assert cells(got, withhold=pl.col("n") < 30) == [
        "5,100 (4,000 to 6,000)",
        "withheld",
    ]
    assert cells(got, withhold=pl.lit(True)) == ["withheld"] * 2
    flagged = got.with_columns(flag=pl.Series([None, True]))
    assert cells(flagged, cell="{n}", withhold="flag") == ["40", "withheld"]


def test_a_cell_with_a_warning_is_marked():
    got = result([1, 2], arm=["A", "B"]).with_columns(warning=pl.Series([None, "few"]))
    assert cells(got, cell="x") == ["x", "x †"]
    assert cells(got, cell="x", withhold=pl.col("arm") == "B") == ["x", "withheld"]


@pytest.mark.parametrize(
    ("on", "columns"),
    [(None, ["sex", "statistic", "estimate"]), ("sex", ["statistic"])],
)
def test_a_result_without_rows(on, columns):
    tests = equality(statistic=["mean"], pvalue=[0.5])
    for empty in (TWO_WAY.clear(), TWO_WAY.with_columns(n=0)):
        table = npq.table(empty, on=on, cell={"mean": "{n}"}, tests=tests)
        assert table.schema == dict.fromkeys(columns, pl.String)
        assert table.is_empty()


def equality(pvalue, **keys):
    """Return a result of `equality_test`."""
    return pl.DataFrame(
        {**keys, "f": 1.0, "df1": 1.0, "df2": 9.0, "pvalue": pvalue, "n": 60}
    )


TESTS = equality(statistic=["rate", "mean"], pvalue=[0.0004, 0.04567])


def test_p_values_follow_their_statistics():
    assert npq.table(TWO_WAY, on="sex", tests=TESTS.lazy())[
        "statistic", "p-value"
    ].rows() == [
        ("mean", "0.046"),
        ("rate", "<0.001"),
    ]
    assert npq.table(TWO_WAY, tests=TESTS)["p-value"].to_list() == [
        "0.046",
        "<0.001",
        "",
        "",
    ]
    assert npq.table(TWO_WAY, on="statistic", tests=TESTS)[:, 3:].to_dict(
        as_series=False
    ) == {
        "mean, p-value": ["0.046", ""],
        "rate, p-value": ["<0.001", ""],
    }


@pytest.mark.filterwarnings("ignore::polars_npq.NpqWarning")
def test_the_p_values_of_real_tests_stand_beside_their_own_estimates():
    df = PEOPLE.with_columns(old=pl.col("age") > 50)
    report = {
        "mean": npq.of(["food", "age"]).mean(),
        "%": 100 * npq.of("region").proportions(),
    }
    options = {"weights": "weight", "margins": True}
    result = df.npq.estimate(report, by=["old", "arm"], **options)
    tests = df.npq.equality_test(report, "arm", by="old", details="all", **options)
    table = npq.table(result, on="arm", tests=tests)
    shown = table.filter(pl.col("p-value") != "")
    assert shown["old", "statistic"].rows() == [
        (old, statistic)
        for old in ("false", "true", "All")
        for statistic in ("mean", "mean", "%")
    ]
    assert shown["variable"].to_list()[:2] == ["food", "age"]
    assert shown["p-value"].to_list() == [f"{p:.3f}" for p in tests["pvalue"]]

    gaps = df.npq.compare(report, "arm", by="old", **options)
    beside_gaps = npq.table(gaps, on="sample", tests=tests)
    assert beside_gaps["p-value"].equals(table["p-value"])


def test_p_values_match_keys_variables_and_margins_and_stand_once_for_a_curve():
    df = PEOPLE.with_columns(old=pl.when(pl.col("age") > 50).then(True))
    curves = {"q": npq.of(["food", "age"]).quantile([0.4, 0.6])}
    got = df.npq.estimate(curves, by=["old", "arm"], margins=True)
    tests = equality(
        old=[None, None, True, None],
        pooled=["old", "", "", ""],
        variable=["food", "food", "food", "age"],
        statistic="q",
        pvalue=[0.3, 0.2, None, 0.4],
    )
    table = npq.table(got, on="arm", tests=tests)
    assert table.filter(pl.col("p-value") != "")[
        "old", "variable", "at", "p-value"
    ].rows() == [
        ("true", "food", "0.4", DASH),
        ("missing", "food", "0.4", "0.200"),
        ("missing", "age", "0.4", "0.400"),
        ("All", "food", "0.4", "0.300"),
    ]


@pytest.mark.parametrize(
    ("frame", "arguments", "error", "message"),
    [
        ([1], {}, TypeError, "result must be a polars frame; got a list"),
        (PEOPLE, {}, ValueError, "result must be a table from estimate"),
        (pl.DataFrame({"df1": [1.0]}), {}, ValueError, "beside one, as tests="),
        (
            pl.concat([TWO_WAY] * 2),
            {},
            ValueError,
            "several rows for one sex and statistic",
        ),
        (TWO_WAY, {"on": "age"}, ValueError, r"\['sex', 'statistic'\]; got 'age'"),
        (TWO_WAY, {"on": ["sex", "sex"]}, ValueError, "each key once"),
        (TWO_WAY, {"on": pl.col("sex")}, TypeError, "on must be the name of a key"),
        (TWO_WAY, {"cell": "{deff}"}, ValueError, "field 'deff'.*details="),
        (TWO_WAY, {"cell": "{n.real}"}, ValueError, "field 'n.real'"),
        (TWO_WAY, {"cell": "{}"}, ValueError, "field ''"),
        (TWO_WAY, {"cell": "{n!r}"}, ValueError, "Leave out the !r"),
        (TWO_WAY, {"cell": "{n"}, ValueError, "Double a brace"),
        (
            TWO_WAY,
            {"cell": "{estimate:d}"},
            ValueError,
            "cannot write the field 'estimate'",
        ),
        (TWO_WAY, {"cell": {"Mean": "{n}"}}, ValueError, "statistic 'Mean'.*'mean'"),
        (TWO_WAY, {"cell": {"mean": 2}}, TypeError, "cell must be a format"),
        (
            TWO_WAY[:1].drop("statistic"),
            {"cell": {"m": ""}},
            ValueError,
            "no column statistic",
        ),
        (TWO_WAY, {"withhold": 30}, TypeError, "withhold must be a condition"),
        (TWO_WAY, {"withhold": "n"}, TypeError, "one Boolean for each row"),
        (TWO_WAY, {"withhold": pl.col("df") < 8}, ValueError, "field 'df'.*details="),
        (TWO_WAY, {"tests": TWO_WAY}, ValueError, "table from equality_test"),
        (TWO_WAY[:1], {"tests": TESTS}, ValueError, "tests names the statistic 'rate'"),
        (
            TWO_WAY,
            {"tests": pl.concat([TESTS] * 2)},
            ValueError,
            "tests has several rows",
        ),
        (
            TWO_WAY,
            {"tests": equality([0.5], year=[1], statistic="mean")},
            ValueError,
            "tests has the key 'year'",
        ),
        (
            TWO_WAY.select(pl.lit(1).alias("year"), pl.all()),
            {"tests": TESTS, "on": "sex"},
            ValueError,
            r"it lacks \['year', 'sex'\]",
        ),
        (
            result([1] * 20_000, a=range(20_000), b=range(20_000)),
            {"on": "a"},
            ValueError,
            "20,000 rows and 20,000 columns",
        ),
    ],
)
def test_bad_input(frame, arguments, error, message):
    with pytest.raises(error, match=message):
        npq.table(frame, **arguments)


LABELS = ["=1+1", "{=A1}", "{estimate}", "<b>&</b>", "50% of $x_1$", "all"]


@pytest.fixture(scope="module")
def awkward():
    df = pl.DataFrame({"=g": LABELS * 30, "y": range(180)})
    report = {label: npq.of("y").mean() for label in LABELS}
    got = df.npq.estimate(report, by="=g", margins=True)
    return npq.table(got, on="=g", cell="{n}")


def test_labels_stay_text_in_html_and_latex(awkward):
    pytest.importorskip("great_tables")
    html = awkward.style.as_raw_html()
    assert "<b>" not in html
    for text in ("&lt;b&gt;&amp;&lt;/b&gt;", "{estimate}", "=1+1", "50% of $x_1$"):
        assert html.count(f">{text}</t") == 2
    latex = awkward.style.as_latex()
    for text in (r"\{estimate\}", r"50\% of \$x\_1\$"):
        assert latex.count(text) == 2
    assert "=1+1 & 30 & 30 & 30 & 30 & 30 & 30 & 180" in latex


def test_labels_stay_text_in_a_workbook(awkward, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    pytest.importorskip("xlsxwriter")
    awkward.write_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert list(sheet.values) == [tuple(awkward.columns), *awkward.rows()]
    assert {cell.data_type for row in sheet for cell in row} == {"s"}
    assert awkward["statistic"].to_list() == LABELS
    # Excel refuses headers that differ only in case.
    assert awkward.columns[1:] == [*sorted(LABELS), "All (2)"]


def test_a_time_beyond_pythons_range_is_a_label():
    when = pl.Series([0, 3 * 10**14] * 3).cast(pl.Datetime("ms"))
    df = pl.DataFrame({"when": when, "y": [1.0, 2, 3, 5, 8, 13]})
    result = df.npq.estimate(npq.of("y").mean(), by="when")
    assert "11476-08-15" in npq.table(result).write_csv()
