"""The inputs of a named randomization."""

from __future__ import annotations

import polars as pl

from polars_npq._engine.spec.spec import Input, Support, is_stepped
from polars_npq._mixtures.mixing import Mixing, named_mixing
from polars_npq._mixtures.randomization import BOUNDS, Randomization


def chance_inputs(randomization: Randomization, prefix: str) -> dict[str, Input]:
    """Return the arguments that are columns, as `randomization.reading(prefix)` reads them."""
    keys, inputs = randomization.reading(prefix).columns, {}
    for name, expr in randomization.columns.items():
        holds, words = BOUNDS[name]
        rule = f"{name} of npq.rr.{randomization.name} must be {words}"
        inputs[keys[name]] = Input(expr, "finite", support=Support(holds, rule))
    return inputs


def mixing_for(mixing: Mixing, dtype: pl.DataType, prefix: str) -> Mixing:
    """Return a mixing for answers of a dtype, whose chances are the inputs at `prefix`."""
    if (named := mixing.randomization) is None:
        return mixing
    if dtype == pl.Boolean:
        named = named.of_one_category()
    elif named.labels is None and is_stepped(dtype):
        raise TypeError(f"{named.rule}; got a column of {dtype.base_type()}")
    return named_mixing(named.reading(prefix))
