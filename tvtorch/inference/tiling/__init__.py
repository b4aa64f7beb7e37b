"""Pictures that are too large for memory: tiles, their margins, and Dask."""

# Pickles name it here.
from .blending import tiled as tiled
