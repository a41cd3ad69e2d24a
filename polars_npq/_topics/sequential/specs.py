"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from polars_npq._base import checks
from polars_npq._base.checks import Probabilities
from polars_npq._engine.spec.fields import detail_fields
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    column,
)
from polars_npq._engine.spec.survey import design_inputs
from polars_npq._rows.reference import SAMPLE
from polars_npq._topics.sequential import monitor
from polars_npq._topics.sequential.comparison import comparison_table
from polars_npq._topics.sequential.rule import Rule, RuleName

INPUTS = {"y": Input(None, "numeric")}
_RECORD: dict[str, Dtype] = {
    "estimate": pl.Float64,
    "se": pl.Float64,
    "n": COUNT,
    "n_needed": pl.Float64,
    "stopped": pl.Boolean,
}
_PATH = {name: _RECORD[name] for name in ("n", "estimate", "se", "n_needed")}
_COMPARISON: dict[str, Dtype] = {
    **dict.fromkeys(("p", "value", "reference_value", "estimate"), pl.Float64),
    **dict.fromkeys(("lower", "upper", "pvalue"), pl.Float64),
    "n": COUNT,
}
# By default, this many rows are expected beyond each quantile before the rule applies.
_TAIL_ROWS = 5
_DEFAULT_POWER, _DEFAULT_CONFIDENCE = 2, 0.95


def checked_rule(
    p: Probabilities,
    error_cost: float | None,
    power: float,
    coefficients: Sequence[float] | None,
    min_n: int | None,
    rule: RuleName,
    confidence: float | None,
    half_width: float | None,
    *,
    path: bool = False,
) -> Rule:
    """Return the rule. That of a `path` may have limits alone, and then never stops."""
    shares = checks.probabilities("p", p)
    endless = path and confidence is not None and error_cost is None
    if (error_cost is None) == (half_width is None) and not endless:
        raise TypeError(
            "the rule needs one of error_cost and half_width"
            f"{', or confidence alone' if path else ''}; got "
            f"error_cost={error_cost!r} and half_width={half_width!r}"
        )
    if error_cost is None:
        if power != _DEFAULT_POWER:
            other = "confidence alone" if half_width is None else "half_width"
            raise ValueError(f"power needs error_cost, not {other}; got {power!r}")
        confidence = _DEFAULT_CONFIDENCE if confidence is None else confidence
    given = [1] if coefficients is None else checks.listed("coefficients", coefficients)
    if len(given) != len(shares):
        raise ValueError(
            f"coefficients must have one number for each of the {len(shares)} p, as in "
            f"[-1, 1] for a range; got {coefficients!r}"
        )
    factors = np.array([checks.number("coefficients", c) for c in given])
    if not factors.any():
        raise ValueError(f"coefficients must not all be zero; got {coefficients!r}")
    if min_n is None:
        # Rounding first keeps 5 / (1 - 0.9) from becoming 51.
        min_n = math.ceil(round(_TAIL_ROWS / np.minimum(shares, 1 - shares).min(), 6))
    checks.choice("rule", rule, RuleName)
    return Rule(
        shares[factors != 0],
        factors[factors != 0],
        None if error_cost is None else checks.positive("error_cost", error_cost),
        None if half_width is None else checks.positive("half_width", half_width),
        checks.positive("power", power),
        checks.integer("min_n", min_n),
        rule,
        None if confidence is None else checks.probability("confidence", confidence),
    )


def fields(rule: Rule, *, details: bool, path: bool = False) -> dict[str, Dtype]:
    limits = () if rule.confidence is None else ("lower", "upper")
    usual = _PATH if path else _RECORD
    return usual | dict.fromkeys(limits, pl.Float64) | detail_fields(details)


def sequential(
    rule: Rule, details: bool, where: Column | None = None, *, path: bool
) -> Spec:
    sooner = "a wider half_width" if rule.error_cost is None else "a lower error_cost"
    sooner = sooner if rule.stops else "a half_width"
    recipe = Recipe(
        "table" if path else "record",
        fields(rule, details=details, path=path),
        partial(monitor.run, rule=rule, keep_path=path),
        needs="one_scan",
        memory_advice=f"{sooner} stops sooner",
    )
    return Spec(
        "sequential_path" if path else "sequential_quantile",
        INPUTS | design_inputs(None, None, where),
        lambda _: recipe,
        groups_apart=True,
    )


def sequential_compare(
    sample: Column,
    p: Probabilities,
    reference: Any,
    confidence: float,
    where: Column | None = None,
) -> Spec:
    label = {SAMPLE: Input(column("sample", sample), "label")}
    if isinstance(reference, pl.Expr):
        raise TypeError(f"reference must be one of the labels; got {reference!r}")
    kernel = partial(
        comparison_table,
        p=checks.probabilities("p", p),
        reference=reference,
        confidence=checks.probability("confidence", confidence),
    )

    def recipe(dtypes: Dtypes) -> Recipe:
        return Recipe("table", {SAMPLE: dtypes[SAMPLE], **_COMPARISON}, kernel)

    inputs = INPUTS | label | design_inputs(None, None, where)
    return Spec("sequential_compare", inputs, recipe)
