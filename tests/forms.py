"""Every way to call a method, each brought to the frame method's shape."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import polars as pl
from polars.testing import assert_frame_equal

import polars_npq as npq

COLUMNS = {
    "fractile_groups": "fractile",
    "cpit": "cpit",
    "cpit_cells": "cpit_cells",
    "tilt_weights": "tilt_weight",
    "calibrate": "calibrated",
}
_POOL = ThreadPoolExecutor(2)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", npq.NpqWarning)
        yield


def tuned(namespace, **settings):
    return namespace._derive(
        namespace._frames, replace(namespace._settings, **settings)
    )


def streamed(frame, batch_rows=11, **settings):
    """The namespace of a LazyFrame that is read again, in tiny batches, on each pass."""
    return tuned(frame.lazy().npq, batch_rows=batch_rows, keep_bytes=0, **settings)


def uneven_parts(df, few=False):
    """Five parts, two of them empty; or three, since each costs a query on every pass."""
    cuts = [0, 0, df.height // 7, df.height // 2, df.height // 2, df.height]
    cuts = [0, 0, df.height // 3, df.height] if few else cuts
    return [df[a:b].lazy() for a, b in pairwise(cuts)]


def partitioned(df, executor=_POOL, few=False, **settings):
    return tuned(npq.partitioned(uneven_parts(df, few), executor=executor), **settings)


def by_expression(df, method, y, /, *args, by=None, engine="in-memory", **kwargs):
    if isinstance(y, dict):
        expr = getattr(npq, method)(y, *args, **kwargs)
    else:
        target = pl.struct(y) if isinstance(y, list) else pl.col(y)
        expr = getattr(target.npq, method)(*args, **kwargs)
    keys = [by] if isinstance(by, str) else by
    lf = df.lazy()
    if method in COLUMNS:
        expr = expr.over(keys) if keys else expr
        return lf.with_columns(expr.alias(COLUMNS[method])).collect(engine=engine)
    if method == "quantile":
        p = args[0] if args else kwargs.pop("p")
        p = p if isinstance(p, list) else [p]
        expr = target.npq.quantile(p, **kwargs)
    expr = expr.alias("result")
    lf = (
        lf.group_by(keys).agg(expr).sort(keys, nulls_last=True)
        if keys
        else lf.select(expr)
    )
    out = lf.collect(engine=engine)
    if method == "quantile":
        out = out.with_columns(p=pl.lit(p, pl.List(pl.Float64))).explode("p", "result")
        return out.select(*(keys or []), "p", quantile="result")
    if method == "median":
        return out.rename({"result": "median"})
    if out.schema["result"] == pl.List:
        out = out.explode("result", empty_as_null=False)
    return out.unnest("result")


def by_frame(namespace_of):
    def call(df, method, /, *args, **kwargs):
        result = getattr(namespace_of(df), method)(*args, **kwargs)
        if isinstance(result, pl.DataFrame):
            return result
        collected = result.collect()
        assert collected.schema == result.collect_schema()
        return collected

    return call


FRAME_FORMS = {
    "eager": by_frame(lambda df: df.npq),
    "sliced": by_frame(lambda df: tuned(df.npq, batch_rows=max(13, df.height // 7))),
    "lazy": by_frame(lambda df: df.lazy().npq),
    "streamed": by_frame(lambda df: streamed(df, max(11, df.height // 5 - 1))),
    "partitioned": by_frame(
        lambda df: partitioned(df, few=True, batch_rows=max(19, df.height // 4))
    ),
}
FORMS = {
    **FRAME_FORMS,
    "expression": by_expression,
    "streaming expression": lambda *a, **k: by_expression(*a, engine="streaming", **k),
}


def assert_same(got, expected, tolerance=1e-9):
    assert_frame_equal(got, expected, rel_tol=tolerance, abs_tol=tolerance * 1e-3)


def in_every_form(df, method, /, *args, tolerance=1e-9, **kwargs):
    """Check that all forms of a call agree, and return the result."""
    frames_only = method == "equality_test" or {"survey", "where"} & kwargs.keys()
    forms = FRAME_FORMS if frames_only else FORMS
    first, *others = forms.items()
    result = first[1](df, method, *args, **kwargs)
    for name, form in others:
        try:
            assert_same(form(df, method, *args, **kwargs), result, tolerance)
        except AssertionError as error:
            raise AssertionError(f"the {name} form differs") from error
    return result
