"""The first step: excerpts, missing data, lamps, colour mosaics and measured kernels."""
