"""Every public method, in every form, on each kind of awkward input."""

from functools import cache, partial

import polars as pl
import pytest

import polars_npq as npq
from tests.calls import (
    EVERY_CALL,
    FIT,
    OF_STATISTICS,
    ORDER_ONLY,
    arguments,
    subject,
    typical,
)
from tests.forms import COLUMNS, FORMS, FRAME_FORMS, assert_same, quietly

PER_ROW = {*COLUMNS, "fractile_predict"}
CASES = []


def case(function):
    CASES.append(function)
    return function


@cache
def usual(method, form):
    """The result on the typical data, with which most cases compare."""
    call = Call(method, form)
    return call(call.df)


class Call:
    def __init__(self, method, form):
        self.method, self.form, self.df = method, FORMS[form], typical(method=method)
        self.usual = partial(usual, method, form)
        self.is_expression = form not in FRAME_FORMS

    def loudly(self, df, **changes):
        result = self.form(
            df, self.method, subject(self.method), **arguments(self.method, **changes)
        )
        return result.drop(df.columns) if self.method in PER_ROW else result

    def __call__(self, df, **changes):
        with quietly():
            return self.loudly(df, **changes)

    def uses(self):
        return [
            "y",
            *(
                v
                for v in EVERY_CALL[self.method].values()
                if isinstance(v, str) and v in self.df
            ),
        ]

    def spoiled(self, name, value):
        """The data with a value in every ninth row of one column, and those rows' mask."""
        hit = pl.Series([i % 9 == 4 for i in range(self.df.height)])
        return self.df.with_columns(
            pl.when(hit).then(value).otherwise(name).alias(name)
        ), hit


@case
def null_nan_and_zero_weight_leave_the_row_out(call):
    want = call(call.df.filter(~call.spoiled("y", None)[1]))
    for name in call.uses():
        for value in [None, *([float("nan")] * (name != "s")), *([0] * (name == "w"))]:
            df, hit = call.spoiled(name, value)
            got = call(df)
            if call.method in PER_ROW:
                assert got.filter(hit).count().sum_horizontal().item() == 0
                got = got.filter(~hit)
            assert_same(got, want)


@case
def any_numeric_dtype_gives_the_same_floats(call):
    want = call.usual()
    for dtype in (
        pl.Int8,
        pl.Int64,
        pl.UInt64,
        pl.Int128,
        pl.Float32,
        pl.Decimal(9, 2),
    ):
        assert_same(call(call.df.with_columns(pl.col("y", "x", "w").cast(dtype))), want)
    flags = call.df.with_columns(y=pl.col("y") >= pl.col("y").median())
    assert_same(call(flags), call(flags.cast({"y": pl.Float64})))


@case
def times_keep_their_dtype_where_only_order_matters(call):
    for dtype in (pl.Date, pl.Datetime("ms", "Asia/Tokyo"), pl.Duration("ns")):
        df = call.df.with_columns(pl.col("y", "curve").cast(pl.Int64).cast(dtype))
        if call.method not in ORDER_ONLY:
            with pytest.raises(TypeError, match='"y" must be numeric.*give it a unit'):
                call(df)
            continue
        fit = FIT.with_columns(pl.col("x_max").cast(pl.Int64).cast(dtype))
        got = call(df, **({"fit": fit} if call.method == "fractile_predict" else {}))
        assert all(
            got[name].dtype == dtype for name in ("quantile", "value") if name in got
        )
        drop = ["se"] if call.method == "quantile_interval" else []
        numbers = got.drop(drop).with_columns(
            pl.selectors.temporal().to_physical().cast(pl.Float64)
        )
        assert_same(numbers, call.usual().drop(drop))


@case
def infinity_is_a_value_where_only_order_matters(call):
    for sign in (1, -1):
        df, _ = call.spoiled("y", sign * float("inf"))
        if call.method.startswith("sequential"):
            # An error that reaches an infinite value is null; tests/sequential has the rest.
            huge = call(call.spoiled("y", sign * 1e6)[0])
            assert_same(call(df)["estimate", "n"], huge["estimate", "n"])
        elif call.method in ORDER_ONLY:
            got = call(df).with_columns(pl.col(pl.Float64).clip(-1e6, 1e6))
            assert_same(got, call(call.spoiled("y", sign * 1e6)[0]))
        else:
            with pytest.raises(ValueError, match='column "y" has -?inf'):
                call(df)


@case
def text_is_refused_with_the_cast_that_mends_it(call):
    with pytest.raises(
        TypeError, match=r'"y" must be numeric, but is String.*cast\(pl.Float64\)'
    ):
        call(call.df.with_columns(y=pl.lit("1,234")))


@case
def keys_and_labels_of_any_dtype_give_the_same_numbers(call):
    want = call.usual().drop("g", "sample", strict=False)
    for dtype in (pl.String, pl.Enum(["0", "1"]), pl.Categorical, pl.UInt8, pl.Boolean):
        text = dtype not in (pl.UInt8, pl.Boolean)
        keys = pl.col("g", "s").cast(pl.String) if text else pl.col("g", "s")
        df, changes = call.df.with_columns(keys.cast(dtype)), {}
        if text and "design" in EVERY_CALL[call.method]:
            changes["design"] = {"0": 0.8, "1": 0.2}
        if text and "target" in EVERY_CALL[call.method]:
            changes["target"] = "1"
        got = call(df, **changes)
        assert all(
            got[name].dtype == df["g"].dtype for name in ("g", "sample") if name in got
        )
        assert_same(got.drop("g", "sample", strict=False), want)
    nulls = call.df.with_columns(pl.col("g").replace(1, None))
    assert_same(call(nulls).drop("g", "sample", strict=False), want)


@case
def a_bad_argument_fails_at_the_call(call):
    name = next(iter(EVERY_CALL[call.method]), "statistic")
    namespace, y = (
        (pl.col("y").npq, []) if call.is_expression else (call.df.lazy().npq, ["y"])
    )
    if call.method in OF_STATISTICS:
        namespace, y = npq if call.is_expression else namespace, [subject(call.method)]
    with pytest.raises((TypeError, ValueError), match=f"^{name} must.*got .*object"):
        getattr(namespace, call.method)(
            *y, **(EVERY_CALL[call.method] | {name: object()})
        )


@case
def data_that_contradicts_the_call_is_named(call):
    faults = [("w", -2.5), ("w", float("inf"))] if "w" in call.uses() else []
    faults += [("s", 7)] if "design" in EVERY_CALL[call.method] else []
    faults += [("y", 2.5)] if call.method == "uniformity_test" else []
    changes = {}
    if call.method.startswith(("cpit", "tilt")):
        faults += [("y", -2.5)]
        changes = (
            {"basis": "log"}
            if "sample" in EVERY_CALL[call.method]
            else {"family": "lognormal"}
        )
    if not faults:
        pytest.skip("any data suits this call")
    for name, value in faults:
        with pytest.raises(ValueError, match=f'column "{name}" has {value}'):
            call(call.spoiled(name, value)[0], **changes)


@case
def a_tiny_group_harms_no_other(call):
    if call.method == "calibrate":
        pytest.skip("a group that cannot meet its targets is an error")
    df = pl.concat([call.df, call.df.head(1).with_columns(g=pl.lit(9, pl.Int64))])
    want = call.usual()
    assert_same(call(df).head(want.height), want)
    # These have an answer for even one row.
    if call.method not in (
        "median",
        "quantile",
        "fractile_groups",
        "fractile_predict",
        "uniformity_test",
    ):
        with pytest.warns(npq.NpqWarning, match=call.method):
            call.loudly(df)


@case
def no_usable_rows_give_the_usual_schema(call):
    schema = call.usual().schema
    blanks = [
        call.df.with_columns(y=pl.lit(None, dtype)) for dtype in (pl.Float64, pl.Null)
    ]
    for df in (call.df.clear(), *blanks):
        for by in ("g", None):
            got = call.loudly(df, by=by)
            assert dict(got.schema) == {
                k: v for k, v in schema.items() if by or k != "g"
            }
            values = got.drop(
                "g", "p", "statistic", "n", "k", "n_uniform", "stopped", strict=False
            )
            assert values.count().sum_horizontal().item() == 0
            assert "n" not in got or got["n"].sum() == 0


@case
def a_clash_of_names_suggests_an_alias(call):
    if call.is_expression:
        return
    taken = call.usual().columns[-1]
    with pytest.raises(ValueError, match=f'"{taken}".*alias'):
        call(call.df.rename({"g": taken}), by=taken)


@case
def too_little_memory_gives_the_answer_or_a_memory_error(call):
    if call.form is not FORMS["lazy"]:
        return
    want, refusals = call.usual(), []
    for limit in (10, 3000, 30_000):
        method = getattr(call.df.lazy().npq.using(memory_limit=limit), call.method)
        try:
            with quietly():
                got = method(subject(call.method), **arguments(call.method)).collect()
            assert_same(got[want.columns], want)
        except MemoryError as error:
            refusals.append(str(error))
    assert all(
        "bytes; raise it with npq.using(memory_limit=" in text for text in refusals
    )
    assert refusals or call.method == "fractile_predict"


@pytest.mark.parametrize("check", CASES, ids=lambda function: function.__name__)
@pytest.mark.parametrize("method", EVERY_CALL)
def test_data_as_people_bring_it(method, check):
    forms = ["lazy", "streamed"] + ["expression"] * (
        method not in ("fractile_predict", "equality_test")
    )
    for form in forms:
        check(Call(method, form))
