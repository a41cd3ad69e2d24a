"""A sampling design as the kernels see it: strata, stages of clusters, or replicates."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Literal, TypeAlias

import numpy as np

from polars_npq._arrays.segments import segment_starts, sum_by
from polars_npq._base.types import Array
from polars_npq._rows.rows import COUNTS, Context

Lonely: TypeAlias = Literal["error", "certainty", "adjust", "average"]

# The input whose labels are Structs of the design's columns, and that of the replicates.
DESIGN, REPLICATES = "design", "replicates"
# The field of those labels that says if a row has any weight.
WEIGHED = "weighed"
# The field that numbers the copies of the sample, where several lie one below another.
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

    A parent adds `factor·(Σt² − centring·(Σt)²)`, over its clusters' totals t.
    """

    # By leaf. Without `cluster`, each row is a cluster.
    parent: Array
    cluster: Array | None
    # By parent: how many of its clusters were drawn, and what share of them.
    sampled: Array
    fraction: Array
    factor: Array
    centring: Array
    # The parents of one cluster that centre it on the mean of all clusters, and those
    # that take the mean variance of the others.
    adjusted: Array
    averaged: Array


@dataclass(frozen=True)
class Stages:
    """A design's leaves are its last clusters or, if it has none, its strata."""

    division_of_label: Array
    stages: list[Stage]
    # Each leaf's first stage that was sampled. A cluster taken with certainty is a stratum.
    primary: Stage
    # The design has no weights, though its rows were drawn with unequal chances.
    needs_weights: bool


class _DesignRows:
    """The design's labels that stand for any observation, in sorted order."""

    def __init__(self, sampling: SurveyDesign, context: Context) -> None:
        self._all, self.columns = context.labels[DESIGN], sampling.columns
        self._repeats = np.ones(len(self._all))
        if COUNTS in context.names:
            self._repeats = np.nan_to_num(self._all.field_values(COUNTS).astype(float))
        self.kept = self._repeats > 0
        codes = {field: self._all.field_codes(field) for field in self.columns}
        if sampling.weighted and codes:
            # Files leave the design's columns empty for people who were not surveyed.
            placed = np.all([code >= 0 for code in codes.values()], axis=0)
            self.kept &= placed | self._all.field_values(WEIGHED).astype(bool)
        self.codes = {field: code[self.kept] for field, code in codes.items()}
        self.strata = [field for field in self.columns if field.startswith("strata")]
        for field, code in self.codes.items():
            if (code < 0).any():
                raise ValueError(
                    f'{field.split(".")[0]} must not be null; column "{self.columns[field]}" '
                    f"has a null or NaN in {self._all.counts()[self.kept][code < 0].sum()} "
                    "of its rows"
                )

    def observations(self, stratum: Array, n_strata: int) -> Array:
        """Return the observations of each stratum, in the copy that has most."""
        by_label = (self._all.counts() * self._repeats)[self.kept]
        copy = self.codes.get(IMPUTATION_FIELD, np.zeros_like(stratum))
        by_copy = np.zeros((n_strata, copy.max(initial=0) + 1))
        np.add.at(by_copy, (stratum, copy), by_label)
        return by_copy.max(axis=1)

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


def read_stages(sampling: SurveyDesign, context: Context) -> Stages:
    """Check the whole design, including rows in no domain, and work out its factors."""
    labels = _DesignRows(sampling, context)
    strata = [labels.codes[field] for field in labels.strata]
    parent = np.cumsum(segment_starts(np.zeros(labels.kept.sum()), *strata)) - 1
    n_stages = sum(field.startswith("cluster.") for field in sampling.columns)
    levels, reach = [], np.ones(len(parent))
    for s in range(max(n_stages, 1)):
        first = np.flatnonzero(segment_starts(parent))
        if n_stages:
            new = segment_starts(parent, labels.codes[f"cluster.{s}"])
            cluster, sampled = np.cumsum(new) - 1, sum_by(new, parent, len(first))
        else:
            cluster, sampled = parent, labels.observations(parent, len(first))
        fraction = _fraction(labels, s, parent, sampled)
        # A parent that was taken whole has no variance, so one cluster is no trouble.
        lonely = (sampled == 1) & (fraction < 1) & (reach[first] > 0)
        if lonely.any() and sampling.lonely == "error":
            raise ValueError(
                f"{labels.parent_name(s, first[lonely.argmax()])} has just one "
                f"{'cluster' if n_stages else 'row'}, so its variance is unknown; merge it "
                'with another, or pass lonely="certainty", "adjust" or "average" to Survey. '
                "If the frame was filtered, pass it whole and pick the rows with where="
            )
        alone = 1.0 if sampling.lonely == "adjust" else 0.0
        inflation = np.where(sampled > 1, sampled / (sampled - 1), alone)
        factor = reach[first] * (1 - fraction) * inflation
        centring = np.where(sampled > 1, 1 / sampled, 0.0)
        rules = [lonely & (sampling.lonely == rule) for rule in ("adjust", "average")]
        if sampling.calibrated:
            # Residuals touch every parent, so the average is the same for all domains.
            factor = factor * len(first) / max(len(first) - rules[1].sum(), 1)
            rules[1] = np.zeros_like(lonely)
        levels.append((parent, cluster, sampled, fraction, factor, centring, *rules))
        # A later stage counts by the chance that its parent was drawn.
        reach, parent = reach * fraction[parent], cluster

    division_of_label = np.zeros(len(labels.kept), dtype=np.intp)
    division_of_label[labels.kept] = parent
    leaves = np.flatnonzero(segment_starts(parent))
    stages = [
        Stage(parents[leaves], clusters[leaves] if n_stages else None, *by_parent)
        for parents, clusters, *by_parent in levels
    ]
    unequal = not sampling.weighted and not np.allclose(reach, reach[:1], atol=0)
    return Stages(division_of_label, stages, _primary(stages), unequal)


def _primary(stages: list[Stage]) -> Stage:
    """Return the stage that has each leaf's first clusters that were not all taken."""
    depth = np.zeros(len(stages[0].parent), dtype=np.intp)
    for s, stage in enumerate(stages[:-1]):
        depth += (depth == s) & (stage.fraction[stage.parent] == 1)
    if not depth.any():
        return stages[0]
    parents, clusters = (
        segment_starts(depth, np.choose(depth, [getattr(s, name) for s in stages]))
        for name in ("parent", "cluster")
    )
    by_parent = (
        np.choose(depth, [getattr(s, each.name)[s.parent] for s in stages])[parents]
        for each in fields(Stage)[2:]
    )
    return Stage(np.cumsum(parents) - 1, np.cumsum(clusters) - 1, *by_parent)


def _fraction(labels: _DesignRows, stage: int, parent: Array, sampled: Array) -> Array:
    """Return the share of each parent's clusters that were drawn; 0 if not stated."""
    argument = "fpc" if f"fpc.{stage}" in labels.columns else "fraction"
    name = labels.columns.get(f"{argument}.{stage}")
    if name is None:
        return np.zeros(len(sampled))
    given, first = labels.numbers(f"{argument}.{stage}"), segment_starts(parent)
    stated, index = given[first], np.flatnonzero(first)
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
            f"{stated[at]:g}, but {labels.parent_name(stage, index[at])} has "
            f"{sampled[at]:g} sampled{advice}"
        )
    return sampled / stated
