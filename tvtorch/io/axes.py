"""What a stored array's axes mean. Each is a letter, as in tifffile.

Y and X are the plane, Z is depth, and S holds the colours of a pixel, which are restored together. Every other axis
counts pages, which are restored apart: T time, C channel, R position, and Q an axis that the file does not name.
"""

import math

import numpy as np

UNNAMED = "Q"
_TYPED = "TCZYXSRQ"
# Other communities' letters: height, width, depth, position, and number or batch.
_SYNONYMS = str.maketrans("HWDPNB", "YXZRQQ", " ,")
# An axis of at most this many entries may hold colours.
MOST_COLOURS = 4


def typed(text: str, shape: tuple[int, ...]) -> str:
    """The axes that a user has named for an array of this shape."""
    axes = text.upper().translate(_SYNONYMS)
    named = axes.replace(UNNAMED, "")
    is_known = set(axes) <= set(_TYPED) and len(set(named)) == len(named)
    if not is_known or len(axes) != len(shape) or "X" not in axes:
        raise ValueError(
            f"axes={text!r} (--axes) does not fit its shape {shape}; give one letter for each axis, from T (time), "
            "C (channel), Z, Y, X, S (colour) and R (position), such as ZYX"
        )
    return axes


def usual(shape: tuple[int, ...]) -> str | None:
    """The axes of a bare array by convention: a short last axis is colour, and otherwise the layout is torch's."""
    if len(shape) <= 2:
        return "YX"[2 - len(shape) :]
    if len(shape) > 4:
        return None
    pages = UNNAMED * (len(shape) - 3)
    if shape[-1] <= MOST_COLOURS:
        return pages + "YXS"
    return pages + "SYX" if pages or shape[0] <= MOST_COLOURS else "QYX"


def _ambiguous(shape: tuple[int, ...], question: str) -> ValueError:
    example = "TCZYX"[-len(shape) :]
    return ValueError(f"its shape {shape} does not tell {question}; name them with axes= (--axes), such as {example}")


def of_bare_array(shape: tuple[int, ...], volume: bool) -> tuple[str, list[str]]:
    """The usual axes where they are beyond reasonable doubt, and what the user should know of the choice."""
    if not shape:
        raise ValueError("a single number is no image")
    axes = usual(shape)
    if axes is None:
        raise _ambiguous(shape, "what its axes are")
    colours = size_of("S", axes, shape)
    pages = size_of(UNNAMED, axes, shape)
    if volume and colours > 1 and not colours <= MOST_COLOURS < pages:
        raise _ambiguous(shape, "depth from the other axes")
    if colours == 1 or axes == "YXS":
        return axes, []
    return axes, [f"its shape {shape} was read as {axes}, where S is colour; if it is not, name the axes with --axes"]


def with_z_axis(axes: str, shape: tuple[int, ...]) -> tuple[str, list[str]]:
    """The axes of a volume, in which a lone unnamed axis is Z, and notes on that."""
    unnamed = [at for at, axis in enumerate(axes) if axis == UNNAMED and shape[at] > 1]
    if "Z" not in axes and len(unnamed) > 1:
        raise _ambiguous(shape, "depth from the other axes")
    if "Z" not in axes and unnamed:
        axes = axes[: unnamed[0]] + "Z" + axes[unnamed[0] + 1 :]
    if size_of("Z", axes, shape) > 1:
        return axes, []
    return axes, [f"its axes {axes} have no depth, so each plane stands alone; if one is depth, call it Z in --axes"]


def size_of(letter: str, axes: str, shape: tuple[int, ...]) -> int:
    return math.prod(n for axis, n in zip(axes, shape, strict=True) if axis == letter)


def page_positions(axes: str, volume: bool) -> list[int]:
    """Where the axes are that count separate images."""
    return [at for at, axis in enumerate(axes) if axis not in ("ZYXS" if volume else "YXS")]


def channels_of_pages(axes: str, shape: tuple[int, ...], volume: bool) -> list[int]:
    """Each page's index along C."""
    positions = page_positions(axes, volume)
    at = positions.index(axes.index("C")) if "C" in axes else None
    return [0 if at is None else index[at] for index in np.ndindex(*[shape[position] for position in positions])]


def _plane_order(axes: str, volume: bool) -> list[int]:
    inner = "ZYXS" if volume else "YXS"
    return page_positions(axes, volume) + [axes.index(axis) for axis in inner if axis in axes]


def to_planes(array: np.ndarray, axes: str, volume: bool) -> np.ndarray:
    """The array as (planes, H, W, colours). The slices of a volume are adjacent."""
    sizes = [size_of(axis, axes, array.shape) for axis in "YXS"]
    return array.transpose(_plane_order(axes, volume)).reshape(-1, *sizes)


def from_planes(planes: np.ndarray, axes: str, shape: tuple[int, ...], volume: bool) -> np.ndarray:
    """The inverse of `to_planes`."""
    order = _plane_order(axes, volume)
    return planes.reshape([shape[at] for at in order]).transpose(np.argsort(order))


def in_order(array: np.ndarray, axes: str, wanted: str) -> np.ndarray | None:
    """The array with exactly the `wanted` axes, or None if it has entries along another one."""
    long = "".join(axis for axis, n in zip(axes, array.shape, strict=True) if n > 1)
    if len(set(long)) < len(long) or not set(long) <= set(wanted):
        return None
    ordered = array.squeeze().transpose([long.index(axis) for axis in wanted if axis in long])
    return ordered.reshape([size_of(axis, axes, array.shape) for axis in wanted])


def colour_last(array: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """The array with its page axes first, then Y, X and S, as picture formats store it."""
    order = _plane_order(axes, volume=False)
    return array.transpose(order), "".join(axes[at] for at in order)


def colour_first(array: np.ndarray, axes: str) -> np.ndarray:
    """The array with its colours first, for a format whose last two axes are always the plane."""
    return np.moveaxis(array, -1, -3) if axes.endswith("YXS") else array


def turned(array: np.ndarray, axes: str, orientation: int, back: bool = False) -> np.ndarray:
    """The array upright, given its EXIF orientation from 1 to 8; or with `back` as it was stored."""
    if orientation not in range(2, 9):
        return array
    rows = axes.index("Y")
    columns = axes.index("X")
    mirrored = [(), (columns,), (rows, columns), (rows,)][(orientation - 1) % 4]
    if not swaps_sides(orientation):
        return np.flip(array, mirrored)
    return (
        np.flip(array, mirrored).swapaxes(rows, columns) if back else np.flip(array.swapaxes(rows, columns), mirrored)
    )


def swaps_sides(orientation: int) -> bool:
    return orientation in range(5, 9)
