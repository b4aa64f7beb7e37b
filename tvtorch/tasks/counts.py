"""What the tasks share under `noise='poisson'`."""

from torch import Tensor

from .._utils.arrays import Array
from ..inference.noise.inverse import count_noise
from .task import LEAST_NOISE, Task

# For counts the weight is a factor times a power of the noise level over the mean. Tuned from 2 to 5000 photons.
_DENOISING = 1.2, 1.3
_DEBLURRING = 0.5, 1.5
# A microscope's stack is sparse, and its blur hides far steeper edges. Tuned on synthetic beads, cells and membranes.
_DEBLURRING_IN_DEPTH = 0.035, 1.5


def for_counts(
    task: Task, x: Array, kernel: Tensor | None = None, least: float = 0.0, black: float = 0.0
) -> dict[str, float]:
    """The model's keywords, where the weight does not depend on the unit of the counts."""
    scale = task.whole.scale
    mean, sigma = count_noise(task.pieces(x) - black)
    sigma = sigma if task.options.sigma is None else task.options.sigma * scale
    factor, power = _DENOISING if kernel is None else _DEBLURRING_IN_DEPTH if kernel.ndim == 3 else _DEBLURRING
    return task.keywords(max(factor * max(sigma / mean, LEAST_NOISE) ** power, least), sigma / scale)
