"""A sparsity prior on a learnable bank of filters."""

from typing import Unpack

from torch import Tensor

from .._utils.checks import count
from .._utils.parameters import NON_NEGATIVE, REAL, Extent, Value
from ..engine.solver import Solver
from ..modeling.call import Call
from ..modeling.convex_layer import ConvexLayer
from ..modeling.options import ConvexOptions
from ..operators.filter_bank import FilterBank, cosine_atoms
from ..operators.spectral import Basis
from ..problems.problem import Problem
from ..problems.terms import OperatorTerm, Term


class FilterBankTV(ConvexLayer):
    """TV with its two differences replaced by a bank of filters: minimises `Σₖ Σ weightₖ·|hₖ ∗ u| + ½‖Au − f‖²`.

    Each filter has its mean removed, and is applied where it fits inside the image. 2-D only.

    Args:
        weight: a number, one per sample, a map, or `(B, C, K, H, W)` with one map per filter. Learnable.
        filters: a tensor `(K, h, w)` with odd sides, or a side `n` for the `n² − 1` non-constant DCT atoms,
            divided by `n`. Learnable.
        **options: see `ConvexOptions`. Here `norm` defaults to `"anisotropic"`; `"isotropic"` takes the Euclidean
            norm over the filters.

    Examples:
        >>> FilterBankTV(filters=3, learn=True).filters.shape
        torch.Size([8, 3, 3])
    """

    _depths = {"fista": 50, "admm": 100}
    _fixed_options = ("boundary", "spatial_dims", "spacing")

    def __init__(self, weight: Value = 0.04, filters: Tensor | int = 3, **options: Unpack[ConvexOptions]) -> None:
        options.setdefault("norm", "anisotropic")
        super().__init__(options)
        if not isinstance(filters, Tensor):
            side = count("filters", filters, 3)
            filters = cosine_atoms(side) / side
        self._directions = len(filters)
        self._declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        self._declare("filters", FilterBank(filters).filters, REAL, Extent.FREE)
        self._configure(options)

    def _terms(self, call: Call) -> list[Term]:
        filters = FilterBank(call["filters"]).filters
        bank = FilterBank(filters - filters.mean((1, 2), keepdim=True))
        return [OperatorTerm(bank, self._norm(call.field("weight"), len(filters)), 2.0)]

    def _admm(self, call: Call, problem: Problem, basis: Basis | None) -> Solver:
        return super()._admm(call, problem, call.observation.basis("periodic"))
