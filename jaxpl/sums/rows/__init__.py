"""Sums whose cost follows the rows."""
