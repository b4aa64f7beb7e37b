"""Restoration with the parameters chosen from the picture. It is a pipeline of four steps:

1. `prepare` takes excerpts, and settles what is missing and how the pixels are laid out.
2. `noise` measures the noise and the impulses.
3. `restore` turns that into a plan, which runs a classical model or one from `learned`.
4. `check` compares what the plan removed with the noise that was measured.

`denoiser` joins them. `tiling` carries a plan out on pictures that are too large for memory.
"""
