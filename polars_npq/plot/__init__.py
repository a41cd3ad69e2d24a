"""Altair charts of result tables. They need the extra `plot`."""

from polars_npq.plot._charts import (
    fractiles,
    rr_distribution,
    sequential,
    tilt,
    uniformity,
)

__all__ = ["fractiles", "rr_distribution", "sequential", "tilt", "uniformity"]
