"""Solvers that move contours and regions."""
