"""The linear mixed model, by maximum likelihood and REML."""
