"""Symmetric positive definite systems, their solvers and preconditioners."""
