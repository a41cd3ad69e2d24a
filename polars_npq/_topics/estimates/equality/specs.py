"""What `equality_test` refuses, and its result's fields."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from polars_npq._engine.spec.fields import Details, all_detail_fields
from polars_npq._engine.spec.spec import COUNT, Dtype
from polars_npq._topics.estimates.binding.arguments import Arguments
from polars_npq._topics.estimates.equality.evidence import EqualityMethod
from polars_npq._topics.estimates.equality.linearised import unscaled
from polars_npq._topics.estimates.language.formulas import Title
from polars_npq._topics.estimates.statistics.leaves import Category
from polars_npq._topics.estimates.statistics.nodes import Node


def refuse_over(arguments: Arguments) -> None:
    if arguments.overs:
        raise ValueError(
            "equality_test does not take over, since the test needs each sample's "
            "statistic to rest on its own rows; work the pooled value out first and write "
            "it as a number, as in y.cdf(31_000), or use compare"
        )


def refuse_balance(arguments: Arguments, method: EqualityMethod) -> None:
    if arguments.balancing is not None and method == "rao_scott":
        raise ValueError(
            "method='rao_scott' takes no balance=, since it tests a table of the weights "
            "as they are; use the default method"
        )


def check_testable(examples: Mapping[Title, Node], method: EqualityMethod) -> None:
    """Refuse the statistics that the method cannot test, given any one point of each."""
    for (label, _), node in examples.items():
        if node.degree != 0:
            raise ValueError(
                f"equality_test cannot test {label!r}, because a total or count grows with "
                "the weights, and the test takes each sample's weight as fixed; test a "
                "mean or a proportion, or use compare"
            )
        if method == "rao_scott" and not isinstance(unscaled(node), Category):
            raise ValueError(
                "method='rao_scott' takes only the proportions() of a plain column, and "
                f"{label!r} is not that; use the default method"
            )


def result_fields(
    line_fields: Mapping[str, Dtype], details: Details
) -> dict[str, Dtype]:
    # A curve is one hypothesis, so its points have no column.
    fields = {
        name: line_fields[name]
        for name in line_fields
        if name in ("variable", "statistic")
    }
    fields |= dict.fromkeys(["f", "df1", "df2", "pvalue"], pl.Float64)
    fields["n"] = COUNT
    more = all_detail_fields(details)
    # That is an interval's, and the test's own are always there.
    more.pop("df", None)
    return fields | more
