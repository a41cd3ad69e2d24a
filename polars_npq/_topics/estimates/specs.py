"""The calls of this topic: argument checks, inputs and result schemas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.forms.margins import keys_of
from polars_npq._engine.spec.fields import all_detail_fields
from polars_npq._engine.spec.spec import (
    COUNT,
    Column,
    Dtype,
    Dtypes,
    Input,
    Recipe,
    Spec,
    column,
    shown,
)
from polars_npq._rows.reference import SAMPLE
from polars_npq._rows.rows import WEIGHT, Context
from polars_npq._topics.estimates.binding.arguments import Arguments
from polars_npq._topics.estimates.binding.balancing import check_formulas, check_scale
from polars_npq._topics.estimates.binding.bound import BoundFormulas
from polars_npq._topics.estimates.binding.inputs import Binding
from polars_npq._topics.estimates.binding.sampling import Sampling
from polars_npq._topics.estimates.binding.selectors import Selected
from polars_npq._topics.estimates.binding.stacking import Stacking
from polars_npq._topics.estimates.combining import IntervalKind
from polars_npq._topics.estimates.equality import specs as equality
from polars_npq._topics.estimates.equality.evidence import EqualityMethod
from polars_npq._topics.estimates.equality.kernel import equality_table
from polars_npq._topics.estimates.language.statistic import Statistic
from polars_npq._topics.estimates.looks import Monitoring
from polars_npq._topics.estimates.statistics.leaves import Mean
from polars_npq._topics.estimates.tables.kernels import comparison_table, estimate_table
from polars_npq._topics.estimates.tables.lines import Line, decomposed
from polars_npq._topics.estimates.tables.request import Method, Request


def estimate(arguments: Arguments, selected: Selected) -> Spec:
    call = _Call(arguments, selected)

    def recipe(dtypes: Dtypes) -> Recipe:
        typed = call.typed(dtypes)
        fields = {**typed.line_fields, **typed.estimate_fields}
        kernel = partial(estimate_table, request=typed.request)
        is_lone_mean = _is_lone_mean(arguments, typed.bound, dtypes)
        return Recipe("table", fields, kernel, likely_one_pass=is_lone_mean)

    return Spec("estimate", call.inputs, recipe, groups_apart=arguments.groups_apart)


def _is_lone_mean(arguments: Arguments, bound: BoundFormulas, dtypes: Dtypes) -> bool:
    """Say if a call is for one mean of independent rows, and likely no proportion."""
    others = (
        arguments.survey,
        arguments.counts,
        arguments.imputation,
        arguments.balancing,
    )
    if arguments.overs or any(other is not None for other in others):
        return False
    first, *more = bound.examples().values()
    # Whole numbers may well be zeros and ones.
    return type(first) is Mean and not more and dtypes[first.y.column].is_float()


def compare(
    arguments: Arguments,
    selected: Selected,
    sample: Column,
    reference: Any,
    ratio: bool,
) -> Spec:
    if isinstance(reference, pl.Expr | Statistic):
        raise TypeError(f"reference must be one of the labels; got {reference!r}")
    ratio = checks.flag("ratio", ratio)
    label = column("sample", sample)
    call = _Call(arguments, selected, label)
    inputs = call.inputs
    if reference is None:
        # The default is the first label, and one that lies outside `where` is not meant.
        inputs[SAMPLE] = Input(call.sampling.inside_where(label), "label")

    def recipe(dtypes: Dtypes) -> Recipe:
        typed = call.typed(dtypes)
        fields = {
            SAMPLE: dtypes[SAMPLE],
            **typed.line_fields,
            "value": typed.dtype,
            "reference_value": typed.dtype,
            **typed.estimate_fields,
        }
        kernel = partial(
            comparison_table, request=typed.request, reference=reference, ratio=ratio
        )
        return Recipe("table", fields, kernel)

    return Spec("compare", inputs, recipe)


def equality_test(
    arguments: Arguments, selected: Selected, sample: Column, method: EqualityMethod
) -> Spec:
    checks.choice("method", method, EqualityMethod)
    equality.refuse_over(arguments)
    equality.refuse_balance(arguments, method)
    # The covariance of balanced samples comes from a design, so they always have one.
    one_sample = arguments.balancing is not None
    call = _Call(arguments, selected, column("sample", sample), one_sample=one_sample)

    def recipe(dtypes: Dtypes) -> Recipe:
        typed = call.typed(dtypes)
        equality.check_testable(typed.bound.examples(), method)
        fields = equality.result_fields(typed.line_fields, arguments.details)
        kernel = partial(equality_table, request=typed.request, method=method)
        return Recipe("table", fields, kernel)

    return Spec("equality_test", call.inputs, recipe)


def _checked_plan(arguments: Arguments) -> int | None:
    if arguments.planned_n is None:
        return None
    if arguments.interval != "adjusted":
        raise ValueError(
            "planned_n needs the default interval, since conventional limits raise false "
            f"alarms at early looks; got interval={arguments.interval!r}"
        )
    return checks.integer("planned_n", arguments.planned_n)


class _TypedCall(NamedTuple):
    """A call whose inputs' dtypes are known."""

    request: Request
    bound: BoundFormulas
    # That of the estimates and their limits.
    dtype: pl.DataType
    # The fields that say which line a row is, and those from `estimate` on.
    line_fields: Mapping[str, Dtype]
    estimate_fields: Mapping[str, Dtype]


class _Call:
    """What the methods share: the checked arguments, and the columns that they read."""

    def __init__(
        self,
        arguments: Arguments,
        selected: Selected,
        sample: pl.Expr | None = None,
        *,
        one_sample: bool = False,
    ) -> None:
        self._arguments = arguments
        self._sample = sample
        formulas = arguments.completed_formulas(selected)
        side_by_side = any(len(imputations) > 1 for imputations in formulas.values())
        self._imputed = side_by_side or arguments.imputation is not None
        self._covariates: dict[str, Input] = {}
        self._balance = None
        if arguments.balancing is not None:
            check_formulas(arguments.formulas)
            self._covariates, self._balance = arguments.balancing.bound()
        self.sampling = Sampling(arguments, one_sample=one_sample)
        self._binding = Binding(
            formulas,
            self.sampling.conditions,
            weighted=WEIGHT in self.sampling.inputs or self._balance is not None,
            designed=arguments.survey is not None,
        )
        self._stacking = None
        if (number := arguments.imputation_column) is not None:
            others = [
                *arguments.keys,
                sample,
                *(covariate.expr for covariate in self._covariates.values()),
            ]
            used = [expr for expr in others if expr is not None]
            self._stacking = Stacking(number, formulas, arguments.condition, used)

        self._confidence = checks.probability("confidence", arguments.confidence)
        self._simultaneous = checks.flag("simultaneous", arguments.simultaneous)
        self._details = all_detail_fields(arguments.details)
        self._all_details = "warning" in self._details
        if self._imputed and self._all_details:
            self._details["missing_information"] = pl.Float64
        checks.choice("interval", arguments.interval, IntervalKind)
        self._planned_n = _checked_plan(arguments)

    @property
    def inputs(self) -> dict[str, Input]:
        inputs = self._binding.inputs(self._arguments.condition)
        if self._sample is not None:
            inputs[SAMPLE] = Input(self._sample, "label")
        inputs |= self.sampling.inputs | self._covariates
        if self._stacking is not None:
            inputs |= self._stacking.inputs
        return inputs

    def typed(self, dtypes: Dtypes) -> _TypedCall:
        arguments = self._arguments
        self._check_overs(dtypes)
        design, pooling_design = self.sampling.designs(dtypes)
        bound = BoundFormulas(self._binding, dtypes, design)
        dtype = bound.dtype(averaged=self._sample is not None or self._imputed)
        if dtype == pl.Enum and arguments.interval != "adjusted":
            raise TypeError(
                f"interval={arguments.interval!r} needs a standard error, which the "
                "quantiles of an Enum lack; number its categories with .to_physical()"
            )
        lines: Callable[[Context], list[Line]] = bound.lines
        line_fields: dict[str, Dtype] = {}
        if any(title.variable is not None for title in self._binding.formulas):
            line_fields["variable"] = pl.String
        line_fields["statistic"] = pl.String
        if arguments.balancing is not None:
            check_scale(bound.examples())
            if arguments.balancing.decompose:
                lines = partial(decomposed, bound.lines)
                line_fields["part"] = pl.String
        line_fields |= bound.point_fields
        request = Request(
            lines=lines,
            variates=list(bound.variates),
            method=Method(
                design,
                pooling_design,
                arguments.interval,
                deff=self._all_details,
                choosers={} if self._stacking is None else self._stacking.choosers,
                balance=self._balance,
                monitoring=self._monitoring(dtypes),
            ),
            confidence=self._confidence,
            simultaneous=self._simultaneous,
            grouped=bool(arguments.keys),
            enum_columns=bound.stepped,
            has_distance=dtype != pl.Enum,
            lists_warnings=self._all_details,
        )
        estimate_fields = {
            "estimate": dtype,
            "lower": dtype,
            "upper": dtype,
            "se": pl.Float64,
            "n": COUNT,
            **self._details,
        }
        return _TypedCall(request, bound, dtype, line_fields, estimate_fields)

    def _monitoring(self, dtypes: Dtypes) -> Monitoring | None:
        if self._planned_n is None:
            return None
        booleans = (name for name, dtype in dtypes.items() if dtype == pl.Boolean)
        return Monitoring(self._planned_n, frozenset(booleans))

    def _check_overs(self, dtypes: Dtypes) -> None:
        """Refuse an `over` that names something by which the rows are not divided."""
        keys = list(keys_of(dtypes))
        allowed = "by="
        if self._sample is not None:
            keys.append(shown(self._sample))
            allowed = "by= or of sample="
        named = frozenset().union(*self._arguments.overs)
        if unknown := named - set(keys):
            raise ValueError(
                f"over takes the names of {allowed}, which are {keys}; "
                f"got {min(unknown)!r}"
            )
