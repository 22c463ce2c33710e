"""The smooth constrained meta-estimator, which joins the blocks of `qif` into curves."""
