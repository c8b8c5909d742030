"""Looking at a problem outside a run: `check`, `evaluate` and `estimate_mean`."""
