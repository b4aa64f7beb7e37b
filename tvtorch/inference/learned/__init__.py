"""The shipped denoiser."""

# Pickles name it here.
from .map_denoiser import MapDenoiser as MapDenoiser
