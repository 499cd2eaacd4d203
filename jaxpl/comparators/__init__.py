"""The likelihoods that a pairwise fit is set beside: stagewise, unweighted, and of a single level."""
