"""Data and models that are refused, because their fit would mislead."""
