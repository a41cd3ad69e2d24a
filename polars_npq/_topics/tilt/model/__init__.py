"""The model: each group's samples, its basis, and the fit of the tilt."""
