"""Draw the manual's pictures again, into `img/` beside this file."""

from pathlib import Path

import polars as pl

import polars_npq as npq

people, engel = npq.datasets.simulated_survey(4000), npq.datasets.engel()
halves = people.with_columns(
    age=pl.when(pl.col("age") < 50)
    .then(pl.lit("under 50"))
    .otherwise(pl.lit("50 and over"))
)
ends = people.head(400).filter(pl.col("region").is_in(["east", "west"]))
charts = {
    "fractiles": npq.plot.fractiles(
        people.npq.fractile_quantiles(
            "food", "income", [0.1, 0.5, 0.9], k=12, weights="weight"
        )
    ),
    "uniformity": npq.plot.uniformity(engel.npq.cpit("income", shuffle=True)["cpit"]),
    "rr_distribution": npq.plot.rr_distribution(
        halves.npq.rr_distribution(
            "answer", {"A": 0.8, "B": 0.2}, sample="arm", by="age"
        )
    ),
    "tilt": npq.plot.tilt(ends.npq.tilt_distribution("food", "region", basis="log")),
    "sequential": npq.plot.sequential(
        people.npq.sequential_path("food", 0.5, error_cost=0.01, by="region")
    ),
}
for name, chart in charts.items():
    chart.save(Path(__file__).parent / "img" / f"{name}.png", scale_factor=1.5)
