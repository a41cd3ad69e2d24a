"""What a call's `balance`, `target` and `decompose` come to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import polars as pl

from polars_npq._base import checks
from polars_npq._engine.spec.dtypes import TEXT
from polars_npq._engine.spec.spec import Columns, Input, columns, fields_of, picked
from polars_npq._engine.spec.targets import covariate_input, read_targets, text_advice
from polars_npq._engine.spec.text import quoted
from polars_npq._inference.calibration.targets import Covariate, check_covariates
from polars_npq._topics.estimates.balance.tilts import Balance, TargetKind
from polars_npq._topics.estimates.language.conditions import same
from polars_npq._topics.estimates.language.formulas import Formula, Randomized, Title
from polars_npq._topics.estimates.statistics.nodes import Node

BalanceArgument: TypeAlias = Columns | Mapping[str, float | Mapping[Any, float]]
TargetArgument: TypeAlias = Literal["reference", "pooled"]


class _CovariateColumn(NamedTuple):
    expr: pl.Expr
    covariate: Covariate


@dataclass(frozen=True)
class Balancing:
    """The arguments as the user gave them. `estimate` has no reference, so it pools."""

    given: BalanceArgument
    target: TargetArgument = "pooled"
    decompose: bool = False
    # For each of `listed`: the Struct of the columns that it picks, once a schema has told.
    dtypes: Sequence[pl.DataType] = ()

    @classmethod
    def of_estimate(cls, balance: BalanceArgument | None) -> Balancing | None:
        return None if balance is None else cls(balance)

    @classmethod
    def of_compare(
        cls, balance: BalanceArgument | None, target: TargetArgument, decompose: bool
    ) -> Balancing | None:
        checks.choice("target", target, TargetArgument)
        decompose = checks.flag("decompose", decompose)
        if balance is None or isinstance(balance, Mapping):
            for name, used in (
                ("target", target != "reference"),
                ("decompose", decompose),
            ):
                if used:
                    raise ValueError(
                        f"{name}= needs balance= with a list of columns, whose target is "
                        f"estimated; got balance={balance!r}"
                    )
        if decompose and target != "reference":
            raise ValueError(
                "decompose=True reweights each sample to its reference; leave "
                'target="pooled" out'
            )
        return None if balance is None else cls(balance, target, decompose)

    @property
    def target_kind(self) -> TargetKind:
        return "known" if isinstance(self.given, Mapping) else self.target

    @property
    def listed(self) -> list[pl.Expr]:
        """Return the expressions whose dtypes say how they are to be read."""
        return [] if isinstance(self.given, Mapping) else columns("balance", self.given)

    def bound(self) -> tuple[dict[str, Input], Balance]:
        """Return the inputs, and what the kernel is told. A null leaves its row out."""
        by_input = self._known() if isinstance(self.given, Mapping) else self._listed()
        inputs = {
            key: Input(expr, "label")
            if covariate.categorical
            else Input(expr, "finite", text_advice=text_advice(covariate.name))
            for key, (expr, covariate) in by_input.items()
        }
        covariates = {key: column.covariate for key, column in by_input.items()}
        # A column by its bare name may have codes. Any expression says what is meant.
        uncast = [
            key
            for key, (expr, covariate) in by_input.items()
            if not covariate.categorical
            and covariate.target is None
            and expr.meta.is_column_selection(allow_aliasing=True)
        ]
        balance = Balance(covariates, self.target_kind, uncast)
        check_covariates(dict.fromkeys(covariates, 1), "balance", balance.most_columns)
        return inputs, balance

    def _known(self) -> dict[str, _CovariateColumn]:
        covariates = read_targets("balance", self.given).covariates
        return {
            key: _CovariateColumn(pl.col(c.name), c) for key, c in covariates.items()
        }

    def _listed(self) -> dict[str, _CovariateColumn]:
        by_input: dict[str, _CovariateColumn] = {}
        for expr, struct in zip(self.listed, self.dtypes, strict=True):
            for name, dtype in fields_of(struct).items():
                covariate = Covariate(name, _is_categorical(name, dtype))
                key = covariate_input(len(by_input))
                by_input[key] = _CovariateColumn(picked(expr, name), covariate)
        if not by_input:
            raise ValueError(
                f"balance must name at least one column; got {self.given!r}"
            )
        return by_input


def _is_categorical(name: str, dtype: pl.DataType) -> bool:
    if dtype in TEXT or dtype == pl.Boolean:
        return True
    if dtype == pl.Null or (dtype.is_numeric() and not dtype.is_integer()):
        return False
    column = f"pl.col({quoted(name)})"
    raise TypeError(
        f'balance takes floats and categories, but column "{name}" is {dtype}; pass '
        f"{column}.cast(pl.Float64) to balance its mean, or {column}.cast(pl.String) to "
        "balance the share of each of its values"
    )


def check_formulas(formulas: Mapping[str, Formula]) -> None:
    """Refuse the statistics, as they were written, that no tilt can adjust."""
    for label, formula in formulas.items():
        refusal = f"balance= cannot adjust {label!r}"
        if any(inner.over is not None for inner in formula.walk()):
            raise ValueError(
                f"{refusal}, because over pools the groups, and each gets weights of its "
                "own; estimate the pooled value first, and pass it as a number"
            )
        leaves = list(formula.leaves())
        if any(map(_is_randomized, leaves)):
            raise ValueError(
                f"{refusal}, because its answers are randomized; make weights with "
                "calibrate, and pass them in a Survey with calibrated_on="
            )
        first, *others = map(_conditions, leaves)
        if not all(_covers(first, other) and _covers(other, first) for other in others):
            raise ValueError(
                f"{refusal}, because its Variables differ in where, and each would be "
                "balanced on its own rows; make those rows the samples of compare"
            )


def _is_randomized(leaf: Formula) -> bool:
    return any(
        isinstance(argument, Randomized) or getattr(argument, "randomized", None)
        for argument in leaf.arguments
    )


def _conditions(leaf: Formula) -> list[pl.Expr]:
    return [condition for y in leaf.variables() for condition in y.conditions]


def _covers(conditions: Sequence[pl.Expr], others: Sequence[pl.Expr]) -> bool:
    return all(any(same(a, b) for a in conditions) for b in others)


def check_scale(examples: Mapping[Title, Node]) -> None:
    """Refuse the statistics that rest on the sum of the weights, which a tilt leaves alone."""
    for (label, _), node in examples.items():
        leaves = node.leaves()
        only_counts = all(x.is_total and x.needs["y"] == "presence" for x in leaves)
        if node.degree != 0 or only_counts:
            raise ValueError(
                f"balance= cannot adjust {label!r}, because a total or count grows with the "
                "weights, and balancing sets only their shares; estimate a mean or a "
                "proportion, or make weights with calibrate"
            )
