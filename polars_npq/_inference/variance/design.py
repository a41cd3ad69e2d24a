"""A sampling design as the kernels see it: strata, stages of clusters, or replicates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._arrays.segments import segment_starts, sum_by
from polars_npq._base.types import Array
from polars_npq._rows.rows import COUNTS, Context

Lonely: TypeAlias = Literal["error", "certainty", "adjust", "average"]

# The input whose labels are Structs of the design's columns, and that of the replicates.
DESIGN = "design"
REPLICATES = "replicates"
# The field of those labels that says if a row has any weight.
WEIGHED = "weighed"
# The field that numbers the imputations, where several lie one below another.
IMPUTATION_FIELD = "imputation"


@dataclass(frozen=True)
class Replication:
    """The variance is Σᵣ scaleᵣ·(replicate r's estimate − the estimate)²."""

    scale: Array
    # The replicates multiply the main weight, and are not complete weights.
    factors: bool
    # The name of the method, if the user gave one.
    method: str | None
    # They only raise and lower the clusters' weights, and drop none.
    perturbs: bool


@dataclass(frozen=True)
class SurveyDesign:
    """What a `Survey` says, apart from its columns.

    With `replication`, batches have the deferred input `REPLICATES`. Otherwise they have
    the label `DESIGN`, with the fields of `columns`, with `WEIGHED` if the design is
    `weighted` and, with counts, with `COUNTS`.
    """

    # The user's column for each field in use: `strata.k` and, for stage s from 0,
    # `cluster.s` and either `fpc.s` or `fraction.s`; and `IMPUTATION_FIELD`.
    columns: dict[str, str]
    lonely: Lonely
    df: float | None
    replication: Replication | None
    weighted: bool
    # The weights were calibrated, and the context's `prior` is a `WholeSample`.
    calibrated: bool = False

    @property
    def clustered(self) -> bool:
        return self.replication is not None or "cluster.0" in self.columns


@dataclass(frozen=True)
class Stage:
    """One stage draws clusters within parents: the strata, or the stage before's clusters.

    A parent adds `factor·(Σt² − centring·(Σt)²)` to the variance, over its clusters' totals t.
    """

    # By division. Without `cluster`, each row is a cluster.
    parent: Array
    cluster: Array | None
    # By parent: the n of its clusters that were drawn, and the fraction f that those are.
    sampled: Array
    fraction: Array
    # (1 − f)·n/(n − 1), times the chance that the parent was drawn; and 1/n.
    factor: Array
    centring: Array
    # The parents of one cluster that centre it on the mean of all clusters, and those
    # that take the mean variance of the others.
    adjusted: Array
    averaged: Array


@dataclass(frozen=True)
class Stages:
    """A design's divisions are its last clusters or, if it has none, its strata."""

    division_of_label: Array
    stages: list[Stage]
    # Each division's first stage that was sampled. A cluster taken with certainty is a stratum.
    primary: Stage
    # The design has no weights, though its rows were drawn with unequal chances.
    needs_weights: bool


class _DesignRows:
    """The design's labels that stand for any observation, in sorted order."""

    def __init__(self, sampling: SurveyDesign, context: Context) -> None:
        self._all = context.labels[DESIGN]
        self.columns = sampling.columns
        self.strata = [field for field in self.columns if field.startswith("strata")]
        self.n_stages = sum(field.startswith("cluster.") for field in self.columns)
        # The observations that each row of a label stands for.
        self._counts = np.ones(len(self._all))
        if COUNTS in context.names:
            self._counts = np.nan_to_num(self._all.field_values(COUNTS).astype(float))
        self.kept = self._counts > 0
        codes = {field: self._all.field_codes(field) for field in self.columns}
        if sampling.weighted and codes:
            # Files leave the design's columns empty for people who were not surveyed.
            placed = np.all([code >= 0 for code in codes.values()], axis=0)
            self.kept &= placed | self._all.field_values(WEIGHED).astype(bool)
        self.codes = {field: code[self.kept] for field, code in codes.items()}
        self._refuse_nulls()

    def _refuse_nulls(self) -> None:
        for field, code in self.codes.items():
            if (code < 0).any():
                n_rows = self._all.counts()[self.kept][code < 0].sum()
                raise ValueError(
                    f'{field.split(".")[0]} must not be null; column "{self.columns[field]}" '
                    f"has a null or NaN in {n_rows} of its rows"
                )

    def stratum(self) -> Array:
        """Return the number of each label's stratum."""
        columns = [self.codes[field] for field in self.strata]
        return _run_numbers(np.zeros(self.kept.sum()), *columns)

    def observations(self, stratum: Array, n_strata: int) -> Array:
        """Return the observations of each stratum, in the imputation that has most."""
        by_label = (self._all.counts() * self._counts)[self.kept]
        imputation = self.codes.get(IMPUTATION_FIELD, np.zeros_like(stratum))
        by_imputation = np.zeros((n_strata, imputation.max(initial=0) + 1))
        np.add.at(by_imputation, (stratum, imputation), by_label)
        return by_imputation.max(axis=1)

    def numbers(self, field: str) -> Array:
        return self._all.field_values(field)[self.kept].astype(np.float64)

    def parent_name(self, stage: int, index: int) -> str:
        """Say, for a message, within what the label at `index` was drawn."""
        label = self._all.values()[np.flatnonzero(self.kept)[index]]
        kinds = {f"cluster.{s}": "cluster" for s in reversed(range(stage))}
        kinds |= dict.fromkeys(self.strata, "stratum")
        names = [
            f'{kind} {label[field]!r} of column "{self.columns[field]}"'
            for field, kind in kinds.items()
        ]
        return " in ".join(names) or "the sample"


def _run_numbers(*columns: Array) -> Array:
    """Number the runs of entries that are alike in all the columns, from 0."""
    return np.cumsum(segment_starts(*columns)) - 1


def read_stages(sampling: SurveyDesign, context: Context) -> Stages:
    """Check the whole design, including rows in no domain, and work out its factors."""
    labels = _DesignRows(sampling, context)
    # By label: its unit of the latest stage, and the chance that this unit was drawn.
    unit = labels.stratum()
    chance = np.ones(len(unit))
    by_label = []
    for number in range(max(labels.n_stages, 1)):
        stage = _read_stage(sampling, labels, number, unit, chance)
        by_label.append(stage)
        chance = chance * stage.fraction[stage.parent]
        if stage.cluster is not None:
            unit = stage.cluster

    division_of_label = np.zeros(len(labels.kept), dtype=np.intp)
    division_of_label[labels.kept] = unit
    first = np.flatnonzero(segment_starts(unit))
    stages = [
        replace(
            stage,
            parent=stage.parent[first],
            cluster=None if stage.cluster is None else stage.cluster[first],
        )
        for stage in by_label
    ]
    needs_weights = not sampling.weighted and not np.allclose(
        chance, chance[:1], atol=0
    )
    return Stages(division_of_label, stages, _primary(stages), needs_weights)


def _read_stage(
    sampling: SurveyDesign,
    labels: _DesignRows,
    number: int,
    parent: Array,
    chance: Array,
) -> Stage:
    """Return a stage by label, given each label's parent and the chance that it was drawn."""
    first = np.flatnonzero(segment_starts(parent))
    n_parents = len(first)
    if labels.n_stages:
        cluster = _run_numbers(parent, labels.codes[f"cluster.{number}"])
        n = sum_by(segment_starts(cluster), parent, n_parents)
    else:
        cluster = None
        n = labels.observations(parent, n_parents)
    fraction = _fraction(labels, number, parent, n)

    # A parent that was taken whole has no variance, so one cluster is enough there.
    lonely = (n == 1) & (fraction < 1) & (chance[first] > 0)
    if lonely.any() and sampling.lonely == "error":
        raise ValueError(
            f"{labels.parent_name(number, first[lonely.argmax()])} has just one "
            f"{'row' if cluster is None else 'cluster'}, so its variance is unknown; merge "
            'it with another, or pass lonely="certainty", "adjust" or "average" to Survey. '
            "If the frame was filtered, pass it whole and pick the rows with where="
        )
    adjusted = lonely & (sampling.lonely == "adjust")
    averaged = lonely & (sampling.lonely == "average")

    inflation = np.where(n > 1, n / (n - 1), 1 if sampling.lonely == "adjust" else 0)
    factor = chance[first] * (1 - fraction) * inflation
    centring = np.where(n > 1, 1 / n, 0.0)
    if sampling.calibrated:
        # Residuals touch every parent, so the average is the same for all domains.
        factor = factor * n_parents / max(n_parents - averaged.sum(), 1)
        averaged = np.zeros_like(lonely)
    return Stage(parent, cluster, n, fraction, factor, centring, adjusted, averaged)


def _primary(stages: list[Stage]) -> Stage:
    """Return a stage made of each division's first stage whose clusters were not all taken."""
    depth = np.zeros(len(stages[0].parent), dtype=np.intp)
    for number, stage in enumerate(stages[:-1]):
        taken_whole = stage.fraction[stage.parent] == 1
        depth += (depth == number) & taken_whole
    if not depth.any():
        return stages[0]
    parent = _run_numbers(depth, np.choose(depth, [stage.parent for stage in stages]))
    cluster = _run_numbers(depth, np.choose(depth, [stage.cluster for stage in stages]))

    def by_parent(name: str) -> Array:
        by_division = [getattr(stage, name)[stage.parent] for stage in stages]
        return np.choose(depth, by_division)[segment_starts(parent)]

    names = "sampled", "fraction", "factor", "centring", "adjusted", "averaged"
    return Stage(parent, cluster, **{name: by_parent(name) for name in names})


def _fraction(labels: _DesignRows, stage: int, parent: Array, sampled: Array) -> Array:
    """Return the fraction of each parent's clusters that were drawn; 0 if not stated."""
    argument = "fpc" if f"fpc.{stage}" in labels.columns else "fraction"
    name = labels.columns.get(f"{argument}.{stage}")
    if name is None:
        return np.zeros(len(sampled))
    given = labels.numbers(f"{argument}.{stage}")
    first = np.flatnonzero(segment_starts(parent))
    stated = given[first]
    if (varies := given != stated[parent]).any():
        at = int(varies.argmax())
        raise ValueError(
            f"{argument} must be constant within a {'cluster' if stage else 'stratum'}; "
            f'column "{name}" has {stated[parent[at]]:g} and {given[at]:g} in '
            f"{labels.parent_name(stage, at)}"
        )
    if argument == "fraction":
        if (wrong := (stated < 0) | (stated > 1)).any():
            raise ValueError(
                f'fraction must be between 0 and 1; column "{name}" has '
                f"{stated[wrong.argmax()]:g}; pass the size of a population as fpc="
            )
        return stated
    if (small := stated < sampled).any():
        at = int(small.argmax())
        advice = "; pass a sampling fraction as fraction=" if stated[at] <= 1 else ""
        raise ValueError(
            f'fpc must be the number of clusters in the population; column "{name}" has '
            f"{stated[at]:g}, but {labels.parent_name(stage, first[at])} has "
            f"{sampled[at]:g} sampled{advice}"
        )
    return sampled / stated
