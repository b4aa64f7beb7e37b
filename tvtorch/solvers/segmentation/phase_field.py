"""Alternating minimisation of the energy of Ambrosio and Tortorelli (1990)."""

from typing import NamedTuple

from torch import Tensor

from ..._utils.tensors import sample_sum, tiny
from ...engine.solver import Solver
from ...linalg.conjugate_gradient import conjugate_gradient
from ...linalg.systems import DiffusionSystem
from ...operators.spectral import Basis
from ...problems.level_sets import GRADIENT
from ...prox.norms import squared_norm
from .two_phase import tv_denoised


class PhaseFieldState(NamedTuple):
    image: Tensor
    intact: Tensor  # 1 away from edges


class PhaseField(Solver):
    """Both subproblems are quadratic, and each gets a few descent steps."""

    def __init__(
        self,
        data: Tensor,
        length_weight: Tensor,
        smoothness: Tensor,
        width: Tensor,
        inner: int,
        backend: str,
        edges: Tensor | None = None,
    ) -> None:
        self.data, self.smoothness, self.inner, self.backend, self.edges = (
            data,
            smoothness,
            inner,
            backend,
            edges,
        )
        self.length_weight = length_weight
        self.spread, self.closing = length_weight * width, length_weight / (4 * width) + tiny(data) ** 0.4
        self.basis = Basis("reflect", data, 2)
        self.inverse = 1 / (1 + smoothness * self.basis.laplacian())

    def _strain(self, image: Tensor) -> Tensor:
        return self.smoothness * squared_norm(GRADIENT(image), (1, 2))[:, :, 0]

    def initial(self) -> PhaseFieldState:
        # Started from the data, every noisy pixel would be fenced in by edges at once.
        image = tv_denoised(self.data, 0.8 * (self.length_weight + 1e-12).sqrt(), 50, self.backend)
        return PhaseFieldState(
            image,
            self.closing / (self.closing + self._strain(image)) if self.edges is None else 1 - self.edges,
        )

    def step(self, state: PhaseFieldState) -> PhaseFieldState:
        image, intact = state
        system = DiffusionSystem(GRADIENT, (self.smoothness * intact * intact)[:, :, None], image.new_ones(()))
        # The plain step carries the gradient on flat images, where conjugate gradients have nothing to do.
        image = image + self.basis.filter(self.data - system(image), self.inverse)
        image = image + conjugate_gradient(
            system, self.data - system(image), lambda x: self.basis.filter(x, self.inverse), self.inner, 1e-4
        )
        system = DiffusionSystem(GRADIENT, self.spread[:, :, None], self._strain(image) + self.closing)
        for _ in range(self.inner):  # damped Jacobi, which keeps the field in [0, 1]
            intact = intact + (self.closing - system(intact)) / (system.mass + 5 * self.spread)  # type: ignore[operator]
        return PhaseFieldState(image, intact)

    def image(self, state: PhaseFieldState) -> Tensor:
        return state.image

    def energy(self, image: Tensor, intact: Tensor) -> Tensor:
        length = self.spread * squared_norm(GRADIENT(intact), 2)[:, :, 0] + self.closing * (1 - intact) ** 2
        return sample_sum(squared_norm(image - self.data, 1) + intact * intact * self._strain(image) + length)
