"""Sampling designs, pair probabilities, design-based variances and replicate weights."""
