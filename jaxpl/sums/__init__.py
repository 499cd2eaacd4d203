"""Ways to add a log-likelihood and its derivatives over weighted pairs or clusters."""
