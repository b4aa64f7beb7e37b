"""Which of a file's pages `series=True` restores together."""

from torch import Tensor

from ..io import axes as layout
from ..io.picture import Picture

# The axis of the series is the first of these that the file has: time, an unnamed one, channels, then depth.
_PREFERRED = "TQCZ"


class Series:
    """Turns pages `(pages, C, ...)` into one sample for each series, with the frames' colours as its channels."""

    def __init__(self, picture: Picture, volume: bool) -> None:
        assert picture.axes is not None and picture.shape is not None
        positions = layout.page_positions(picture.axes, volume)
        self.sizes = [picture.shape[at] for at in positions]
        letters = [picture.axes[at] if picture.shape[at] > 1 else "" for at in positions]
        self.colours = picture.pixels.shape[1]
        found = [letters.index(letter) for letter in _PREFERRED if letter in letters]
        if not found and self.colours == 1:
            raise ValueError(
                f"its axes {picture.axes} hold no series; call the frames T in --axes, or leave out series=True"
            )
        # Without pages, the bands are the colours of a pixel.
        self.sizes += [] if found else [1]
        self.axis = found[0] if found else len(self.sizes) - 1

    def joined(self, pages: Tensor) -> Tensor:
        last = len(self.sizes) - 1
        ordered = pages.unflatten(0, self.sizes).movedim(self.axis, last)
        return ordered.reshape(-1, self.sizes[self.axis] * self.colours, *pages.shape[2:])

    def apart(self, samples: Tensor) -> Tensor:
        last = len(self.sizes) - 1
        others = self.sizes[: self.axis] + self.sizes[self.axis + 1 :]
        ordered = samples.reshape(*others, self.sizes[self.axis], self.colours, *samples.shape[2:])
        return ordered.movedim(last, self.axis).flatten(0, last)
