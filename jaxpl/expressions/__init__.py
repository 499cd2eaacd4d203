"""One rule for how columns enter an expression, shared by formulas, subsets and predictions."""
