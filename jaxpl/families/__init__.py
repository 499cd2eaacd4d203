"""One pair's log-likelihood: Gaussian, or a row's density integrated over its random effects."""
