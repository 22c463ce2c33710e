"""Mixed-effects location-scale models: exact maximum likelihood, and FastRegLS."""
