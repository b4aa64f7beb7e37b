"""What the automatic path and the tiling need of a picture that may not be in memory."""

from typing import Any, Protocol


class Array(Protocol):
    """A tensor, or an array of NumPy, Dask, Zarr or HDF5."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...

    def __len__(self) -> int: ...
