"""The part of a denoising plan that depends on its model."""

from torch import Tensor

from ...solution import Solution


class Estimator:
    """A model, set up for the noise of one page."""

    # The layer's weight in the page's units, where there is a single one.
    weight: float | None = None
    # Tiles must start at multiples of this.
    period = 1

    def restore(self, x: Tensor, sigma: Tensor) -> tuple[Tensor, list[Solution]]:
        """The result for a batch of pieces without gaps or impulses, and the layer's runs.

        `sigma` is the noise's deviation, whether given or measured. This base class changes nothing.
        """
        return x, []
