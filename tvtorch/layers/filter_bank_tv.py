"""A sparsity prior on a learnable bank of filters."""

from collections.abc import Mapping
from typing import Unpack

from torch import Tensor

from .._utils.checks import count
from ..modeling import (
    NON_NEGATIVE,
    REAL,
    Call,
    ConvexLayer,
    ConvexOptions,
    Extent,
    OperatorTerm,
    PerIteration,
    Problem,
    Solver,
    Term,
    Value,
    tuning,
)
from ..operators.filter_bank import FilterBank, cosine_atoms
from ..operators.spectral import Basis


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

    depths = {"fista": 50, "admm": 100}
    fixed_options = ("boundary", "spatial_dims", "spacing")

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "norm": ("anisotropic", "isotropic")}

    def __init__(
        self, weight: Value = 0.04, filters: Tensor | PerIteration | int = 3, **options: Unpack[ConvexOptions]
    ) -> None:
        options.setdefault("norm", "anisotropic")
        super().__init__(**options)
        if not isinstance(filters, Tensor | PerIteration):
            side = count("filters", filters, 3)
            filters = cosine_atoms(side) / side
        first = filters.values[0] if isinstance(filters, PerIteration) else filters
        self.directions = len(FilterBank(first).filters)
        self.declare("weight", weight, NON_NEGATIVE, Extent.DIRECTION)
        self.declare("filters", filters, REAL, Extent.FREE)

    def terms(self, call: Call) -> list[Term]:
        filters = FilterBank(call["filters"]).filters
        bank = FilterBank(filters - filters.mean((1, 2), keepdim=True))
        return [OperatorTerm(bank, self.norm_penalty(call.field("weight"), len(filters)), tuning.FILTER_BANK)]

    def make_admm(self, call: Call, problem: Problem, basis: Basis | None) -> Solver:
        return super().make_admm(call, problem, call.observation.basis("periodic"))
