"""The second step: what is measured."""

# Pickles name it here.
from .model import Noise as Noise
