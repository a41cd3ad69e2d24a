"""The kernels of `rr_distribution` and `rr_quantile`, for one variable."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polars_npq._arrays.running import Segments
from polars_npq._base.errors import OverBudgetError
from polars_npq._base.types import Array
from polars_npq._ecdf.cumulative import Cumulative
from polars_npq._inference.distributions import student_critical
from polars_npq._inference.intervals import TOO_FEW_ROWS, quantile_caveats
from polars_npq._inference.limits import by_inversion, error_from_width, width
from polars_npq._mixtures import shares
from polars_npq._mixtures.answers import ARM, Answers, Question
from polars_npq._mixtures.quantiles import MixtureQuantiles
from polars_npq._mixtures.signed_cdf import SignedCdf
from polars_npq._rows.caveats import Caveats
from polars_npq._rows.ordering import sorted_rows
from polars_npq._rows.pieces import kept
from polars_npq._rows.results import Table, TableInPieces
from polars_npq._rows.rows import WORKING_COPIES, Batch, Rows
from polars_npq._topics.randomized_response.bands import Band, half_width
from polars_npq._topics.randomized_response.statistics import single_share

# The arrays of a design-based error at one value.
_VALUE_BYTES = 320


def curve_fields(unbiased: Array, highest: Array, half: Array) -> dict[str, Array]:
    """Return (4.20) and the band, from F̂, its running maximum and the half-width."""
    return {
        "cdf": highest.clip(0, 1),
        "cdf_unbiased": unbiased,
        "lower": (highest - half).clip(0, 1),
        "upper": (highest + half).clip(0, 1),
    }


def share_variance(
    share: Array, squares_inside: Array, squares: Array, n: Array
) -> Array:
    """Return the variance of a weighted share of n independent rows.

    The weights sum to 1. Their squares are summed over the rows in the share, and over all.
    """
    spread = squares_inside * (1 - share) ** 2 + (squares - squares_inside) * share**2
    return np.where(n > 1, n / (n - 1), np.nan) * np.maximum(spread, 0)


def group_half_width(answers: Answers, band: Band, confidence: float) -> Array:
    half = np.full(len(answers.complete), np.nan)
    if answers.question.sampling is not None:
        answers.rows.warn(
            answers.complete,
            "lower and upper are null under survey=, because the simultaneous band holds "
            "only for independent rows; se is design-based",
        )
    elif answers.complete.any():
        c, n = answers.mixing.coefficients, answers.n_effective[answers.complete]
        half[answers.complete] = half_width(c, n, band, confidence)
    return half


def distribution_table(
    rows: Rows,
    question: Question,
    at: Array | None,
    band: Band,
    confidence: float,
    details: bool,
) -> Table | TableInPieces:
    answers = Answers(rows, question)
    half = group_half_width(answers, band, confidence)
    if at is None:
        return TableInPieces(_tables(answers, _every_value(answers), half, details))
    points, blank = np.tile(at, (rows.n_groups, 1)), answers.blank[:, None]
    found, highest = SignedCdf(answers, points).at_points()
    errors = None if answers.plain else answers.at_most(points).result()
    se = (
        np.sqrt(shares.binomial_variance(answers, found))
        if errors is None
        else errors.se
    )
    unbiased = shares.combined(answers.mixing, found)
    fields = curve_fields(unbiased + blank, highest + blank, half[:, None])
    fields |= answers.details(answers.degrees(errors))
    return Table.from_grid(
        rows.n_groups, len(at), {"value": at, "se": se + blank, **fields}
    )


def _every_value(answers: Answers) -> Iterator[Batch]:
    """Yield the distinct values in order, with F̂ and its `se`, from running sums."""
    mixing, name = answers.mixing, answers.question.columns[0]
    n_samples, n_arms = len(mixing.coefficients), len(mixing.arm_coefficients)
    # Counting rows is exact, and faster than adding their shares.
    counted = answers.rows.weight is None and n_arms == n_samples
    with_squares = answers.rows.weighted and answers.question.sampling is None

    def terms(batch: Batch) -> dict[str, Array]:
        found = {f"{s}": batch[ARM] == s for s in range(n_arms)}
        if batch.weight is not None:
            found = {s: member * batch.weight for s, member in found.items()}
        if with_squares:
            each = single_share(batch)
            found |= {f"{s} squared": found[f"{s}"] * each for s in range(n_samples)}
        return found

    rows = answers.shares_and_decoy()
    if counted:
        rows = answers.rows.renamed(**{name: name, ARM: ARM})
    sums = Cumulative(sorted_rows(rows, name), terms)
    total = sums.total

    def estimate(values: Batch) -> Batch:
        found = [
            values[f"{s}_through"] / values.of(total[f"{s}"]) for s in range(n_arms)
        ]
        variance = np.zeros(len(values))
        for s, c in enumerate(mixing.coefficients):
            n = values.of(answers.n[:, s])
            inside, squares = found[s] / n, 1 / n
            if with_squares:
                inside = values[f"{s} squared_through"]
                squares = values.of(total[f"{s} squared"])
            variance += c * c * share_variance(found[s], inside, squares, n)
        unbiased = shares.combined(mixing, np.array(found))
        columns = {"value": values[name], "unbiased": unbiased, "se": np.sqrt(variance)}
        return Batch(columns, values.group)

    values = sums.at_values().map(estimate)
    if answers.question.sampling is None:
        return values.scan()
    room = rows.context.budget // WORKING_COPIES
    return (piece() for piece in kept(_under_design(answers, values), room))


def _under_design(answers: Answers, values: Rows) -> Iterator[Batch]:
    """Replace `se`, and add `df`. Each batch takes passes, so one is made if it fits."""
    try:
        batches = iter([values.load()])
    except OverBudgetError:
        batches = values.scan()
    for batch in batches:
        place = Segments(batch.group).position()
        shape = (values.n_groups, place.max(initial=0) + 1)
        values.reserve(
            _VALUE_BYTES * shape[0] * shape[1] // WORKING_COPIES, "the values"
        )
        thresholds = np.zeros(shape, dtype=batch["value"].dtype)
        thresholds[batch.group, place] = batch["value"]
        errors = answers.at_most(thresholds).result()
        se = errors.se[batch.group, place] + batch.of(answers.blank)
        df = answers.degrees(errors).take(batch.group)
        yield Batch({**batch.columns, "se": se, "df": df}, batch.group)


def _tables(
    answers: Answers, batches: Iterator[Batch], half: Array, details: bool
) -> Iterator[Table]:
    """Add the running maximum, which goes on from batch to batch, and the band."""
    reached = np.zeros(len(half))
    for batch in batches:
        groups = Segments(batch.group)
        highest = groups.accumulate(batch["unbiased"], np.maximum)
        np.maximum(highest, batch.of(reached), out=highest)
        reached[groups.group] = highest[groups.ends]
        fields = curve_fields(batch["unbiased"], highest, batch.of(half))
        if details:
            df = answers.blank if "df" in batch.columns else answers.degrees()
            fields |= {k: v.take(batch.group) for k, v in answers.details(df).items()}
        fields |= batch.only("value", "se", "df").columns
        shaped = {k: np.broadcast_to(v, len(batch)) for k, v in fields.items()}
        yield Table(shaped, batch.group)


def quantile_table(
    rows: Rows, question: Question, p: Array, confidence: float, se_unit: float
) -> Table:
    answers = Answers(rows, question)
    found = MixtureQuantiles(answers, p)
    t = student_critical(confidence, found.df)[:, None]
    reach = t.repeat(len(p), axis=1)
    lower, upper = by_inversion(found.limits, 0 * reach, reach, reach)
    se = error_from_width(width(lower, upper), t) * se_unit

    mask = np.ma.getmaskarray
    lacking = (mask(lower) | mask(upper)) & answers.complete[:, None] & ~np.isnan(t)
    caveats = Caveats({TOO_FEW_ROWS: lacking})
    if found.errors is not None:
        caveats = quantile_caveats(
            lacking, found.errors, p, confidence, question.sampling
        )
    caveats.only_where(answers.complete[:, None]).issue(rows)
    fields = {"p": p, "quantile": found.value, "lower": lower, "upper": upper, "se": se}
    fields |= answers.details(found.df)
    return Table.from_grid(rows.n_groups, len(p), fields)
