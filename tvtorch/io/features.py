"""What a picture has that a format may not hold, by the names under which a loss is reported."""

from . import photo
from .picture import Picture
from .samples import BIT_DEPTH

AXES = "axis names"
VOXEL_SIZE = "voxel size"
NODATA = "no-data value"
# Unlike the others, a writer returns this if it has lost something.
CLIPPED = "values beyond the range of its scaled integers, which were clipped"


def lost(picture: Picture, kept: set[str]) -> list[str]:
    sizes = zip(picture.axes or "", picture.shape or (), strict=False)
    has = {
        BIT_DEPTH: True,
        AXES: ".bare" not in picture.native and any(axis not in "QYXS" and n > 1 for axis, n in sizes),
        VOXEL_SIZE: picture.spacing is not None,
        NODATA: picture.nodata is not None and ".bare" not in picture.native,
        photo.ALPHA: picture.alpha is not None,
        photo.PROFILE: picture.icc_profile is not None,
        photo.RESOLUTION: picture.dpi is not None,
    }
    has |= {name: not name.startswith(".") for name in picture.native}
    return [name for name, is_there in has.items() if is_there and name not in kept] + [CLIPPED] * (CLIPPED in kept)
