"""The estimators. Each sees only a runner and the summaries that it returns."""
