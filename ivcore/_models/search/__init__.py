"""The search for the subset of units whose covariance has the smallest determinant."""
