"""Total variation."""

from typing import Unpack

from .._utils.parameters import Declaration
from ..modeling import (
    NON_NEGATIVE,
    POSITIVE,
    Call,
    ConvexLayer,
    ConvexOptions,
    Extent,
    OperatorTerm,
    StencilTerm,
    Term,
    Value,
)
from ..operators.guided import GuidedGradient

_ETA = Declaration(POSITIVE, Extent.SAMPLE, of_model=True)
# Above the noise of an ordinary photograph, and below its edges.
_USUAL_ETA = 0.02


class TV(ConvexLayer):
    """Total variation (Rudin, Osher and Fatemi, 1992): minimises `Σ weight·|Du| + ½‖Au − f‖²`.

    `D` is the forward difference, zero in the last row and column unless the boundary is periodic. Complex
    images take the modulus. Edges stay sharp but slopes turn into steps: prefer `TGV` for smooth shading
    and `NonlocalTV` for texture. Without an operator the solution reports the duality `gap`.
    On the CPU, real 1-D signals are denoised exactly, in linear time, unless a depth or a solver is given.

    A call may bring `guide=`, a picture of the same size with any number of channels, such as a photograph for a depth
    map. Edges that run along the guide's are then cheap: `Du` becomes `(I − ξξᵀ)·Du`, with
    `ξ = Dv / √(|Dv|² + eta²)` for the guide `v` (directional TV; Ehrhardt and Betcke, 2016). For several channels,
    `Dv·Dvᵀ` is their mean. A step of `eta` in the guide halves the cost. It is 0.02 unless the call gives `eta=`, which
    suits a guide in [0, 1]; take a few times the guide's noise. A flat guide gives plain TV, and gradients reach both.

    Args:
        weight: more is smoother; about 0.8 times the noise level for photographs. A number, one per sample,
            a map over channels or pixels, or with `norm="anisotropic"` a tensor `(B, C, 2, H, W)` with one
            map per direction. Learnable.
        **options: see `ConvexOptions`. All four solvers are available.

    Examples:
        >>> TV(weight=0.1, spatial_dims=1)(torch.tensor([0.0, 1.0]))
        tensor([0.1000, 0.9000])
    """

    depths = {"fista": 160, "chambolle-pock": 300, "admm": 100, "chambolle": 1000, "direct": 160}
    depth_without_holes = 120
    call_inputs = ("guide", "eta")

    def __init__(self, weight: Value = 0.08, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(**options)
        self.directions = self.gradient.size
        self.declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)

    def terms(self, call: Call) -> list[Term]:
        norm = self.norm_penalty(call.field("weight"), self.gradient.size)
        guide, eta = call.inputs.get("guide"), call.inputs.get("eta")
        if guide is None and eta is not None:
            raise ValueError("eta belongs to a guide; pass guide= as well, or leave it out")
        if guide is None:
            return [StencilTerm(self.gradient, norm)]
        eta = _USUAL_ETA if eta is None else eta
        _ETA.check("eta", eta)
        guided = GuidedGradient(
            self.gradient, call.aligned_input("guide", guide), call.parameter("eta", eta, _ETA), call.known
        )
        return [OperatorTerm(guided, norm)]
