"""Errors and warnings: whom they name, and whether their advice works."""

import re
import warnings
from concurrent.futures import Executor

import polars as pl
import pytest

import polars_npq as npq
from tests.forms import FORMS, in_every_form, quietly

TINY = pl.DataFrame({"y": [1.0]})


@pytest.mark.parametrize(
    "query",
    [
        lambda: TINY.npq.cpit_test("y"),
        lambda: TINY.lazy().npq.cpit_test("y"),
        lambda: TINY.lazy().pipe(npq.frame).cpit_test("y"),
        lambda: TINY.lazy().select(pl.col("y").npq.cpit_test()),
    ],
)
def test_a_warning_names_the_line_of_the_call(query):
    with pytest.warns(npq.NpqWarning) as caught:
        query().lazy().collect()
    places = {(each.filename, each.lineno) for each in caught}
    assert places == {(__file__, query.__code__.co_firstlineno)}


def test_a_second_query_shows_the_same_warning_again():
    first = TINY.lazy().npq.cpit_test("y")
    second = TINY.lazy().npq.cpit_test("y")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for query in (first, second):
            query.collect()
    assert len({each.lineno for each in caught}) == 2


@pytest.mark.parametrize(
    ("weights", "cause"),
    [(-pl.col("y"), "negative"), (pl.col("t").cast(pl.Float64), "conversion")],
)
@pytest.mark.parametrize("form", FORMS)
def test_no_private_name_is_in_an_error(form, weights, cause):
    df = TINY.with_columns(t=pl.lit("a"))
    with pytest.raises(Exception, match=cause) as caught:
        FORMS[form](df, "quantile", "y", 0.5, weights=weights, by="t")
    assert "__npq" not in str(caught.value)


@pytest.mark.parametrize(
    ("values", "shown", "numbers"),
    [
        (["1", "2.5", None], None, [1, 2.5, None]),
        (["1", "NA", "3"], "NA", [1, None, 3]),
        (["1,200", " 7", "."], ".", [1200, 7, None]),
        (["1,5", "2,250", "3"], None, [1.5, 2.25, 3]),
        (["no", "yes", None], "no", [0, 1, None]),
        (['a "b"', "c", "d"], r"a \"b\"", [1, 0, 0]),
    ],
)
@pytest.mark.parametrize("dtype", ["String", "Categorical", "Enum"])
@pytest.mark.parametrize("form", ["eager", "lazy", "expression"])
def test_the_advice_for_text_works(values, shown, numbers, dtype, form):
    labels = sorted(set(values) - {None})
    kind = pl.Enum(labels) if dtype == "Enum" else getattr(pl, dtype)
    df = pl.DataFrame({"y": pl.Series(values, dtype=kind)})
    with pytest.raises(TypeError, match='column "y" must be numeric') as caught:
        FORMS[form](df, "cpit", "y")
    message = str(caught.value).splitlines()[0]
    assert (f'has "{shown}"' in message) == (shown is not None)
    step = re.search(r"mend it with (.*?)(, which|, adding|$)", message)[1]
    assert df.select(eval(step)).to_series().cast(pl.Float64).to_list() == numbers


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("quantile", {"p": 0.5}),
        ("quantile", {"p": 0.5, "weights": "y"}),
        ("fractile_groups", {"k": 2}),
        ("cpit", {"x": ["x", "y"]}),
    ],
)
def test_text_without_values_counts_as_null(method, options):
    df = pl.read_csv(b"x,y\n1,\n2,\n")
    assert df.schema["y"] == pl.String
    with quietly():
        result = in_every_form(df, method, "y", **options)
    assert result.to_series(-1).is_null().all()


def test_text_far_down_a_lazy_frame_is_still_refused():
    lf = pl.LazyFrame({"y": [None] * 20_000 + ["NA"]})
    query = lf.npq.quantile("y", 0.5)
    with pytest.raises(TypeError, match='has "NA"'):
        query.collect()


def test_a_pandas_frame_is_named_as_such():
    table = pytest.importorskip("pandas").DataFrame({"y": [1.0]})
    with pytest.raises(TypeError, match=r"a pandas DataFrame, which pl\.from_pandas"):
        npq.frame(table)
    with pytest.raises(TypeError, match="a pandas DataFrame"):
        npq.partitioned(table, executor=Executor())


def test_the_advice_allows_for_text_that_a_condition_hides():
    df = pl.DataFrame({"y": ["1", "3", "NA"], "asked": [True, True, False]})
    with pytest.raises(TypeError, match="strict=False"):
        df.npq.estimate({"mean": npq.of("y").where("asked").mean()})


def test_the_advice_for_a_text_curve_works():
    grade = pl.Enum(["low", "high"])
    df = pl.DataFrame({"y": pl.Series(["low", "high"] * 10, dtype=grade), "x": 1})
    with pytest.raises(TypeError, match="cast it to that Enum"):
        df.npq.fractile_coverage("y", "x", {0.5: pl.lit("low")}, k=1)
    curves = {0.5: pl.lit("low").cast(grade)}
    with quietly():
        assert df.npq.fractile_coverage("y", "x", curves, k=1)["share"].item() == 0.5


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_the_advice_for_a_text_fpc_works(dtype):
    df = pl.DataFrame({"y": range(9), "w": 2, "N": pl.Series(["18"] * 9, dtype=dtype)})

    def interval(fpc):
        return df.npq.quantile_interval("y", 0.5, survey=npq.Survey("w", fpc=fpc))

    with pytest.raises(TypeError) as caught:
        interval("N")
    advised = eval(str(caught.value).partition("and pass ")[2])
    assert interval(advised).equals(interval(pl.lit(18)))


@pytest.mark.parametrize(
    "use",
    [
        lambda it: TINY.select(it),
        lambda it: TINY.group_by("y").agg(result=it),
        lambda it: pl.col("y") < it,
        lambda it: pl.when(True).then(it),
    ],
)
@pytest.mark.parametrize("it", [npq.of("y"), npq.of("y").median() / 2], ids=str)
def test_a_statistic_inside_a_polars_expression_is_refused_by_name(use, it):
    with pytest.raises(TypeError, match=type(it).__name__):
        use(it)
