"""One pair's log-likelihood: Gaussian, or a discrete response integrated over its random effects."""
