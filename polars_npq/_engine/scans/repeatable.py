"""The expressions that are known to give the same values on every run.

Anything else may draw at random: `list.sample`, a Python function, another plugin's
function, or one that a later polars adds. The names are those of polars' visitor.
"""

from __future__ import annotations

from typing import Any

# For each kind of expression, the attributes that hold its inputs.
_INPUTS = {
    "Column": (),
    "Literal": (),
    "Len": (),
    "Agg": ("arguments",),
    "Cast": ("expr",),
    "BinaryExpr": ("left", "right"),
    "Ternary": ("predicate", "truthy", "falsy"),
    "Window": ("function", "partition_by", "order_by"),
    "Function": ("input",),
}
# No function of these namespaces draws.
_NAMESPACES = (
    "BooleanFunction",
    "StringFunction",
    "StructFunction",
    "TemporalFunction",
)
_OF_LISTS_AND_ARRAYS = {
    *("Concat", "Contains", "CountMatches", "DropNulls", "Gather", "Get", "Join"),
    *("ArgMax", "ArgMin", "Max", "Mean", "Median", "Min", "Std", "Sum", "Var"),
    *("Dot", "Length", "Slice", "Sort", "ToArray", "ToList", "ToStruct"),
}
_OTHER_FUNCTIONS = {
    *("abs", "negate", "sign", "pow", "sqrt", "cbrt", "exp", "log", "log1p"),
    *("ceil", "floor", "round", "round_sig_figs", "truncate", "clip", "cut"),
    *("sin", "cos", "tan", "cot", "arcsin", "arccos", "arctan", "atan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "degrees", "radians"),
    *("sum_horizontal", "mean_horizontal", "min_horizontal", "max_horizontal"),
    *("coalesce", "fill_null", "replace", "replace_strict", "repeat", "repeat_by"),
    *("as_struct", "to_physical", "hash", "fused", "set_sorted"),
}


def has_repeatable_expressions(visitor: Any) -> bool:
    """Say so of the node at which the visitor stands. It may fail."""
    waiting = [expr.node for expr in visitor.get_exprs()]
    while waiting:
        expr = visitor.view_expression(waiting.pop())
        kind = type(expr).__name__
        if kind not in _INPUTS:
            return False
        if kind == "Function" and not _is_repeatable(expr.function_data[0]):
            return False
        for attribute in _INPUTS[kind]:
            inputs = getattr(expr, attribute)
            if isinstance(inputs, list):
                waiting += inputs
            elif inputs is not None:
                waiting.append(inputs)
    return True


def _is_repeatable(function: object) -> bool:
    if isinstance(function, str):
        return function in _OTHER_FUNCTIONS
    # A function of a namespace prints as, say, "ListFunction.Get".
    namespace, _, name = str(function).partition(".")
    if namespace in ("ListFunction", "ArrayFunction"):
        return name in _OF_LISTS_AND_ARRAYS
    return namespace in _NAMESPACES
