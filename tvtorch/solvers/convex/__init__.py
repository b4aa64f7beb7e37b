"""Primal-dual methods for sums of convex terms."""
