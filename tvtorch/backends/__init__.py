"""Fused kernels, and the one dispatch that says which of them fits a call."""
