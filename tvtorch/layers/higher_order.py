"""Convex models with second derivatives, which keep slopes free of steps."""

from typing import Literal, Unpack

from ..modeling import (
    NON_NEGATIVE,
    Call,
    ConvexLayer,
    ConvexOptions,
    Extent,
    OperatorTerm,
    StencilTerm,
    Term,
    Value,
    tuning,
)
from ..operators.differences import Derivative
from .balance import balance_field, declare_balance


class HessianTV(ConvexLayer):
    """The model of Lysaker, Lundervold and Tai (2003): minimises `Σ weight·|Hu| + ½‖Au − f‖²`.

    `H` is `operators.Hessian` and `|·|` the Frobenius norm. Slopes are reproduced but edges blur a little;
    `HybridTV` and `TGV` keep both.

    Args:
        weight: as for `TV`; per-direction maps have four directions in 2-D. Learnable.
        **options: see `ConvexOptions`.

    Examples:
        >>> HessianTV(weight=0.04)(torch.rand(2, 1, 16, 16)).shape
        torch.Size([2, 1, 16, 16])
    """

    depth_without_holes = 120
    takes_free_boundary = True

    def __init__(self, weight: Value = 0.045, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(**options)
        self._hessian = self.grid.hessian()
        self.directions = self._hessian.size
        self.declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)

    def terms(self, call: Call) -> list[Term]:
        return [StencilTerm(self._hessian, self.norm_penalty(call.field("weight"), self._hessian.size), tuning.HESSIAN)]


class HybridTV(ConvexLayer):
    """First and second order together: minimises `Σ weight·((1 − g)|Du| + g|Hu|) + ½‖Au − f‖²`.

    Args:
        weight: a number, one per sample, or a map. With `norm="anisotropic"` it may have one map per
            direction: those of `Du`, then those of `Hu`, six in 2-D. Learnable.
        balance: `g` in [0, 1], from `TV` to `HessianTV`: a number or a map. `"edge"` uses the detector of
            Li et al. (2007), `g = balance / (1 + |D(G ∗ f)|² / 0.05²)` with a unit Gaussian `G`, and
            `balance` starts at 0.8. Learnable.
        **options: see `ConvexOptions`.

    Examples:
        >>> HybridTV(weight=0.06, balance="edge")(torch.rand(3, 16, 16)).shape
        torch.Size([3, 16, 16])
    """

    depth_without_holes = 120
    takes_free_boundary = True

    def __init__(
        self, weight: Value = 0.06, balance: Value | Literal["edge"] = 0.5, **options: Unpack[ConvexOptions]
    ) -> None:
        super().__init__(**options)
        self._hessian = self.grid.hessian()
        self.directions = self.gradient.size + self._hessian.size
        self.declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        self.detects_edges = declare_balance(self, balance)

    def terms(self, call: Call) -> list[Term]:
        sizes = [self.gradient.size, self._hessian.size]
        weight = self.checked_field(call.field("weight"), sum(sizes))
        first, second = weight.split(sizes, 2) if weight.shape[2] > 1 else (weight, weight)
        balance = balance_field(self, call, self.detects_edges)
        return [
            StencilTerm(self.gradient, self.norm_penalty(first * (1 - balance), sizes[0])),
            StencilTerm(self._hessian, self.norm_penalty(second * balance, sizes[1]), tuning.HESSIAN_BESIDE_GRADIENT),
        ]


class InfConvTV(ConvexLayer):
    """The infimal convolution of Chambolle and Lions (1997).

    Minimises `Σ weight·(|D(u − v)| + ratio·|Hv|) + ½‖Au − f‖²` over the image `u` and its smooth part `v`.
    `TGV` is more general and, having a fused kernel, faster.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        ratio: the cost of curvature against that of jumps, likewise. Learnable.
        **options: see `ConvexOptions`. The solver is ADMM; diagonal steps stall on this model.

    Examples:
        >>> InfConvTV(weight=0.08, ratio=2.0)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    depths = {"admm": 120}
    penalty_growth = 12
    unknowns = 2
    takes_free_boundary = True
    has_local_regularizer = True

    def __init__(self, weight: Value = 0.08, ratio: Value = 2.0, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(**options)
        self._hessian = self.grid.hessian()
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("ratio", ratio, NON_NEGATIVE, Extent.PIXEL)

    def terms(self, call: Call) -> list[Term]:
        weight = call.field("weight")
        return [
            OperatorTerm(Derivative(self.gradient), self.norm_penalty(weight), tuning.INF_CONV_JUMPS, on="rest"),
            OperatorTerm(
                Derivative(self._hessian),
                self.norm_penalty(weight * call.field("ratio")),
                tuning.INF_CONV_CURVATURE,
                on="part",
            ),
        ]


class TGV(ConvexLayer):
    """Second-order total generalised variation (Bredies, Kunisch and Pock, 2010).

    Minimises `Σ weight·(|Du − v| + ratio·|Ev|) + ½‖Au − f‖²` over the image `u` and a slope field `v`. `E` is
    the symmetrised gradient built from −Dᵀ, with its off-diagonal entry counted twice in the isotropic norm
    (and √2 times in the anisotropic one). It keeps both jumps and slopes.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        ratio: the cost of curvature against that of jumps, likewise. Learnable.
        **options: see `ConvexOptions`. The solvers are Chambolle–Pock and linearised ADMM.

    Examples:
        >>> TGV(weight=0.08, channels="coupled")(torch.rand(1, 3, 16, 16)).shape
        torch.Size([1, 3, 16, 16])
    """

    depths = {"chambolle-pock": 360, "admm": 400}
    inverse_depth = 500
    depth_without_holes = 240
    takes_free_boundary = True
    has_local_regularizer = True

    def __init__(self, weight: Value = 0.08, ratio: Value = 2.0, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(**options)
        self.unknowns = 1 + self.spatial_dims
        self._first = self.grid.gradient_minus_field()
        self._second = self.grid.symmetrised_gradient()
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("ratio", ratio, NON_NEGATIVE, Extent.PIXEL)

    def terms(self, call: Call) -> list[Term]:
        weight = call.field("weight")
        return [
            StencilTerm(self._first, self.norm_penalty(weight), tuning.TGV_JUMPS),
            StencilTerm(self._second, self.norm_penalty(weight * call.field("ratio")), tuning.TGV_CURVATURE),
        ]
