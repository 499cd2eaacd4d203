"""Intervals, tests, predictions and margins from an estimate."""
