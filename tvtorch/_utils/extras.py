"""Libraries that only some users need."""

import importlib
from types import ModuleType

# The extra of this package that brings each one.
_EXTRAS = {
    "nibabel": "nifti",
    "pydicom": "dicom",
    "zarr": "zarr",
    "dask": "dask",
    "distributed": "dask",
    "astropy": "fits",
    "mrcfile": "mrc",
    "h5py": "hdf5",
}


class MissingExtra(ImportError, ValueError):
    """A `ValueError` too, so that it is reported like any other reason why a file cannot be handled."""


def require(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}; run `pip install {package}`, or install the extra tvtorch[{_EXTRAS[package]}]"
        ) from error
