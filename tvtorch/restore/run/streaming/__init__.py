"""Restores a Zarr store or a large file a block at a time, here or on a Dask cluster."""

from .run import stream, streamable

__all__ = ["stream", "streamable"]
