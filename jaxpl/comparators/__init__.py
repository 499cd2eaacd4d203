"""Stagewise pseudolikelihood and naive maximum likelihood."""
