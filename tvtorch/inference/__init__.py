"""Restoration with the parameters chosen from the image: noise models, the shipped network and tiling."""
