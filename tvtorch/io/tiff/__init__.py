"""TIFF and its dialects, through tifffile."""

from .ome import files_of_set
from .reading import read
from .writing import write, write_ome, writers_of_set

__all__ = ["files_of_set", "read", "write", "write_ome", "writers_of_set"]
