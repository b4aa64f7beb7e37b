"""Convex models with second derivatives, which keep slopes free of steps."""

from typing import Unpack

from .._utils.parameters import NON_NEGATIVE, Extent, Value
from ..modeling.call import Call
from ..modeling.convex_layer import ConvexLayer
from ..modeling.options import ConvexOptions
from ..operators.differences import Derivative
from ..problems.terms import OperatorTerm, StencilTerm, Term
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

    def __init__(self, weight: Value = 0.045, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(options)
        self._hessian = self._grid.hessian()
        self._directions = self._hessian.size
        self._declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        self._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        return [StencilTerm(self._hessian, self._norm(call.field("weight"), self._hessian.size), 7.0)]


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

    def __init__(self, weight: Value = 0.06, balance: Value | str = 0.5, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(options)
        self._hessian = self._grid.hessian()
        self._directions = self._gradient.size + self._hessian.size
        self._declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        self.detects_edges = declare_balance(self, balance)
        self._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        sizes = [self._gradient.size, self._hessian.size]
        weight = self._checked_field(call.field("weight"), sum(sizes))
        first, second = weight.split(sizes, 2) if weight.shape[2] > 1 else (weight, weight)
        balance = balance_field(self, call, self.detects_edges)
        return [
            StencilTerm(self._gradient, self._norm(first * (1 - balance), sizes[0])),
            StencilTerm(self._hessian, self._norm(second * balance, sizes[1]), 4.0),
        ]


class InfConvTV(ConvexLayer):
    """The infimal convolution of Chambolle and Lions (1997).

    Minimises `Σ weight·(|D(u − v)| + ratio·|Hv|) + ½‖Au − f‖²` over the image `u` and its smooth part `v`.
    `TGV` is more general and, having a fused kernel, faster.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        ratio: the price of curvature against that of jumps, likewise. Learnable.
        **options: see `ConvexOptions`. The solver is ADMM; diagonal steps stall on this model.

    Examples:
        >>> InfConvTV(weight=0.08, ratio=2.0)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    _depths = {"admm": 200}
    _unknowns = 2

    def __init__(self, weight: Value = 0.08, ratio: Value = 2.0, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(options)
        self._hessian = self._grid.hessian()
        self._declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self._declare("ratio", ratio, NON_NEGATIVE, Extent.PIXEL)
        self._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        weight = call.field("weight")
        return [
            OperatorTerm(Derivative(self._gradient), self._norm(weight), 0.6, on="rest"),
            OperatorTerm(Derivative(self._hessian), self._norm(weight * call.field("ratio")), 6.0, on="part"),
        ]


class TGV(ConvexLayer):
    """Second-order total generalised variation (Bredies, Kunisch and Pock, 2010).

    Minimises `Σ weight·(|Du − v| + ratio·|Ev|) + ½‖Au − f‖²` over the image `u` and a slope field `v`. `E` is
    the symmetrised gradient built from −Dᵀ, with its off-diagonal entry counted twice in the isotropic norm
    (and √2 times in the anisotropic one). It keeps both jumps and slopes, and is the best local model for
    most photographs.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        ratio: the price of curvature against that of jumps, likewise. Learnable.
        **options: see `ConvexOptions`. The solvers are Chambolle–Pock and linearised ADMM.

    Examples:
        >>> TGV(weight=0.08, channels="coupled")(torch.rand(1, 3, 16, 16)).shape
        torch.Size([1, 3, 16, 16])
    """

    _depths = {"chambolle-pock": 400, "admm": 400}
    _inverse_depth = 500

    def __init__(self, weight: Value = 0.08, ratio: Value = 2.0, **options: Unpack[ConvexOptions]) -> None:
        super().__init__(options)
        self._unknowns = 1 + self.spatial_dims
        self._first, self._second = self._grid.gradient_minus_field(), self._grid.symmetrised_gradient()
        self._declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self._declare("ratio", ratio, NON_NEGATIVE, Extent.PIXEL)
        self._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        weight = call.field("weight")
        return [
            StencilTerm(self._first, self._norm(weight), 0.4),
            StencilTerm(self._second, self._norm(weight * call.field("ratio")), 0.8),
        ]
