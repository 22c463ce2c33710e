"""Arithmetic that knows nothing of formulas, tables or Dask."""
