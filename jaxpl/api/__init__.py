"""The functions that fit models, and the fit that they return."""
