"""lme4 formulas: split off the bar terms, and build y, X and Z."""
