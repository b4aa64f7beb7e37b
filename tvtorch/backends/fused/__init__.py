"""Packs a problem into the kernels' layout, calls them, and tells autograd their gradients."""
