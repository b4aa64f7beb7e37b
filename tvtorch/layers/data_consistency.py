"""The step that ties a network's estimate to the measurements."""

from typing import Unpack

import torch
from torch import Tensor

from .._utils.tensors import is_readable, sample_sum, squared
from .._utils.waiting import can_wait_for
from ..modeling import NON_NEGATIVE, Call, Extent, Layer, Solver, Value
from ..modeling.options import Dimensions, OptionalCount, Options
from ..solvers.convex.normal_equations import NormalEquations

# The conjugate gradients of each of a fixed number of `iterations`. On the CPU they stop once rounding takes over, so
# the limit can be generous. Elsewhere a look at the residual would wait for the device.
_MOST_STEPS = 300
_STEPS_UNSEEN = 30


class DataConsistency(Layer):
    """Moves an estimate `prior=` until it fits the data, as in MoDL (Aggarwal, Mani and Jacob, 2019):

        ½‖Au − f‖² + ½·weight·‖u − prior‖²

    Without a `prior` it is Tikhonov's regularisation, which pulls towards zero. Images are real or complex.

    It is exact for a `Mask`, `Multiply`, `Downsample`, a periodic `Blur` and `FourierSampling` without coils. Other
    operators take conjugate gradients from the prior, or from `init=`. Their backward pass solves the same system once
    more, so its memory does not grow with the steps. It reaches the data, the prior, the weight and the operator, and
    is the gradient of the minimiser, which does not depend on `init`.

    Args:
        weight: how much the prior counts, against ‖A‖². A number or one per sample. Learnable.
        inner_iterations: the conjugate-gradient steps. By default they go on until they have converged, to about
            five digits in float32. Each of a fixed number of `iterations` starts them anew, and then takes up to 300 on
            the CPU and 30 elsewhere.
        spatial_dims: 1 for signals, 2 for pictures and 3 for volumes.
        **options: see `Options`.

    Examples:
        >>> from tvtorch.operators import Mask
        >>> known = Mask(torch.tensor([[True, False]]))
        >>> DataConsistency(1.0)(torch.tensor([[1.0, 0.0]]), known, prior=torch.tensor([[3.0, 5.0]]))
        tensor([[2., 5.]])
    """

    is_global = True
    call_inputs = ("prior",)

    def __init__(
        self,
        weight: Value = 0.1,
        *,
        inner_iterations: OptionalCount = None,
        spatial_dims: Dimensions = 2,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.inner_iterations = inner_iterations
        self.spatial_dims = spatial_dims
        self.declare("weight", weight, NON_NEGATIVE, Extent.SAMPLE)

    def default_iterations(self, call: Call) -> int:
        return 1

    def converges(self, call: Call) -> bool:
        return call.depth is None and self.inner_iterations is None and can_wait_for(call.data)

    def ignores_offset(self, call: Call) -> bool:
        return call.inputs["prior"] is not None

    def intensity_powers(self, call: Call) -> dict[str, float]:
        return {"energy": 2}

    @staticmethod
    def _prior(call: Call) -> Tensor:
        if call.inputs["prior"] is None:
            return torch.zeros_like(call.start)
        prior = call.estimate("prior", call.inputs["prior"])
        return prior if call.units is None else call.units.of_image(prior)

    def make_solver(self, call: Call) -> Solver:
        inner = self.inner_iterations or (_MOST_STEPS if is_readable(call.data) else _STEPS_UNSEEN)
        depth, is_open = call.depth or 1, self.converges(call)
        return NormalEquations(call.observation, self._prior(call), call["weight"], inner, depth, is_open)

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        pull = sample_sum(call["weight"] * squared(image - self._prior(call))) / 2
        return call.observation.misfit(image) + pull
