"""The energy of Ambrosio and Tortorelli (1990)."""

from torch import Tensor

from .._utils.tensors import sample_sum, tiny
from ..prox.norms import squared_norm
from .level_sets import GRADIENT


class PhaseFieldEnergy:
    """Σ |u − f|² + v²·smoothness·|Du|² + spread·|Dv|² + closing·(1 − v)², where v is 1 away from edges."""

    def __init__(self, data: Tensor, length_weight: Tensor, smoothness: Tensor, width: Tensor) -> None:
        self.data = data
        self.length_weight = length_weight
        self.smoothness = smoothness
        self.spread = length_weight * width
        # The floor keeps v defined where both the length weight and the strain are zero.
        self.closing = length_weight / (4 * width) + tiny(data) ** 0.4

    def strain(self, image: Tensor) -> Tensor:
        """What an edge would save at each pixel."""
        return self.smoothness * squared_norm(GRADIENT(image), (1, 2))[:, :, 0]

    def value(self, image: Tensor, intact: Tensor) -> Tensor:
        length = self.spread * squared_norm(GRADIENT(intact), 2)[:, :, 0] + self.closing * (1 - intact) ** 2
        return sample_sum(squared_norm(image - self.data, 1) + intact * intact * self.strain(image) + length)
