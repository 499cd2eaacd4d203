"""What is to be fitted: the outcome, the family, and the standardised rows."""
