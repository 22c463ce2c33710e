"""Describing the rows before any model: a paper's first table, and the observed mean profiles."""
