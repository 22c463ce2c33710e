"""Quadratic inference functions, in one block of time or in several at once."""
