"""Kernels for the CPU, generated from the stencil tables and compiled by numba on first use."""
