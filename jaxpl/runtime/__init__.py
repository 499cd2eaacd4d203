"""Runs pure functions in steps: compilation and its cache, threads, devices and progress. It knows no statistics."""
