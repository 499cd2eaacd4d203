"""A bounded quasi-Newton method over covariance matrices."""
