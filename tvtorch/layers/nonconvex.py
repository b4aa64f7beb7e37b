"""Concave powers of the gradient and the Hessian."""

import math
from typing import Literal, Unpack

import torch
from torch import Tensor

from .._utils.tensors import per_sample, sample_mean, tiny
from ..modeling import (
    NON_NEGATIVE,
    POSITIVE_FRACTION,
    Call,
    Extent,
    Problem,
    RestorationLayer,
    RestorationOptions,
    Solver,
    StencilTerm,
    Term,
    Value,
    tuning,
)
from ..modeling.options import OptionalCount, Positive
from ..operators.stencil import Stencil
from ..prox.nonconvex import PowerNorm
from ..solvers.nonconvex.reweighted import ReweightedAdmm, ReweightedInverse, power_tangents
from .balance import balance_field, declare_balance

PowerSolver = Literal["reweighted", "shrinkage"]
# The exponents whose proximal maps have a closed form.
_SOLVABLE = (0.5, 2 / 3, 1.0)
# The paper's number of reweightings. An inverse problem needs many ADMM steps in each.
_REWEIGHTINGS = 7
_PAPER_STEPS = 20
# When denoising, these come within 0.05 dB of the paper's.
_QUICK_STEPS = 8
_INVERSE_STEPS = 50


class NonconvexOptions(RestorationOptions, total=False):
    """Keyword arguments of the three power models, besides those of `GridOptions` and `DataOptions`.

    Attributes:
        inner_iterations: ADMM steps per reweighting; by default 20 for plain denoising, and otherwise 50.
            With `iterations` left out too, denoising takes 8.
            `iterations` (default 7) counts the reweightings.
        solver: `"reweighted"`, or `"shrinkage"`: ADMM with the powers' closed-form proximal maps,
            for plain denoising with fixed exponents 1/2, 2/3 or 1.
        penalty: the ADMM penalty for plain denoising, over the weight.
        eta: added to each magnitude before reweighting, to keep the weights finite.
    """

    inner_iterations: int | None
    solver: PowerSolver
    penalty: float
    eta: float


class _PowerLayer(RestorationLayer):
    has_minimiser = False
    papers_symbols = {"mu": "give weight = 1/µ", "g": "NonconvexHybridTV takes it as balance"}
    has_local_regularizer = True

    def __init__(
        self,
        weight: Value,
        exponents: dict[str, Value],
        *,
        inner_iterations: OptionalCount = None,
        solver: PowerSolver = "reweighted",
        penalty: Positive = 10.0,
        eta: Positive = 1e-5,
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self.inner_iterations = inner_iterations
        self.solver = solver
        self.penalty = penalty
        self.eta = eta
        self._hessian = self.grid.hessian()
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self._exact: dict[str, float] = {}
        for name, value in exponents.items():
            if self.solver == "shrinkage":
                # Not a parameter: the formula, and so the solver, depends on it.
                matches = [
                    a for a in _SOLVABLE if isinstance(value, float | int) and math.isclose(value, a, abs_tol=1e-3)
                ]
                if not matches:
                    raise ValueError(
                        f"solver='shrinkage' needs {name} = 1/2, 2/3 or 1, got {value!r}; use 'reweighted'"
                    )
                self._exact[name] = matches[0]
                setattr(self, name, matches[0])
            else:
                self.declare(name, value, POSITIVE_FRACTION, Extent.PIXEL)

    def apply_options(self) -> None:
        if self.solver == "shrinkage" and not self._exact:
            raise AttributeError("solver='shrinkage' needs exponents that are no parameters; build a new layer with it")
        super().apply_options()

    def _parts(self, call: Call) -> list[tuple[Stencil, str, Tensor]]:
        """Each term's stencil, the name of its exponent, and its share of the weight."""
        raise NotImplementedError

    def _term(self, call: Call, stencil: Stencil, exponent: str, radius: Tensor) -> StencilTerm:
        alpha = self._exact.get(exponent) or self.checked_field(call.field(exponent), 1)
        return StencilTerm(
            stencil,
            PowerNorm(self.checked_field(radius, 1), self.norm_axes, alpha),
            tuning.REWEIGHTED_GRADIENT if stencil is self.gradient else tuning.REWEIGHTED_HESSIAN,
        )

    def problem(self, call: Call) -> Problem:
        weight = call.field("weight")
        terms: list[Term] = [self._term(call, s, name, weight * share) for s, name, share in self._parts(call)]
        return Problem(call.observation, terms, 1, self.data_term(call), call.box)

    def default_iterations(self, call: Call) -> int:
        return _REWEIGHTINGS

    def _general_solver(self, call: Call) -> Solver:
        if self.solver == "shrinkage":
            raise ValueError(
                "solver='shrinkage' only denoises, under fidelity='l2' with no data_weight or bounds; "
                "use solver='reweighted' with those or an operator"
            )
        terms = self.problem(call).terms
        admm = self.split_solver(call, terms, call.observation.basis(self.grid.extension))
        return ReweightedInverse(admm, self.inner_iterations or _INVERSE_STEPS, power_tangents(terms, self.eta))

    def make_solver(self, call: Call) -> Solver:
        observation = call.observation
        if observation.operator is not None or observation.weight is not None or self.needs_splitting(call):
            return self._general_solver(call)
        weight = call.field("weight")
        terms = []
        rhos = []
        level = sample_mean(weight)
        floor = tiny(weight) ** 0.5
        pattern = (
            torch.ones_like(weight)
            if weight.shape[1:].numel() == 1
            else (weight + floor) / per_sample(level + floor, weight)
        )
        for stencil, name, share in self._parts(call):
            # A term's penalty fades with a share below one half, so that the hybrid's ends are the pure models.
            mean = sample_mean(share)
            presence = 1 - (1 - 2 * mean).clamp(min=0) ** 2
            terms.append(
                self._term(call, stencil, name, pattern * share / per_sample(self.penalty * presence + floor, share))
            )
            rhos.append(self.penalty * level * presence)
        eta = None if self.solver == "shrinkage" else self.eta
        basis = call.observation.basis(self.grid.extension)
        # A user who sets the depth counts on the paper's steps.
        steps = _QUICK_STEPS if eta is not None and call.depth is None else _PAPER_STEPS
        return ReweightedAdmm(call.data, terms, rhos, basis, self.inner_iterations or steps, eta)

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        return self.problem(call).energy((image,))


class NonconvexTV(_PowerLayer):
    """Minimises `Σ weight·|Du|^alpha / alpha + ½‖Au − f‖²`, locally.

    Compared with `TV`, flat regions get flatter and edges keep more contrast. It suits piecewise constant
    images; for photographs prefer `NonconvexHybridTV`.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        alpha: the exponent in (0, 1], likewise. Learnable.
        **options: see `NonconvexOptions`.

    Examples:
        >>> NonconvexTV(weight=0.05, alpha=0.8)(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    def __init__(self, weight: Value = 0.05, alpha: Value = 0.9, **options: Unpack[NonconvexOptions]) -> None:
        super().__init__(weight, {"alpha": alpha}, **options)

    def _parts(self, call: Call) -> list[tuple[Stencil, str, Tensor]]:
        return [(self.gradient, "alpha", call.start.real.new_ones((1,) * (call.start.ndim + 1)))]


class NonconvexHessianTV(_PowerLayer):
    """Minimises `Σ weight·|Hu|^alpha / alpha + ½‖Au − f‖²`, locally, which favours piecewise linear images.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        alpha: the exponent in (0, 1], likewise. Learnable.
        **options: see `NonconvexOptions`.

    Examples:
        >>> NonconvexHessianTV(weight=0.02, alpha=0.5, solver="shrinkage")(torch.rand(16, 16)).shape
        torch.Size([16, 16])
    """

    takes_free_boundary = True

    def __init__(self, weight: Value = 0.018, alpha: Value = 0.7, **options: Unpack[NonconvexOptions]) -> None:
        super().__init__(weight, {"alpha": alpha}, **options)

    def _parts(self, call: Call) -> list[tuple[Stencil, str, Tensor]]:
        return [(self._hessian, "alpha", call.start.real.new_ones((1,) * (call.start.ndim + 1)))]


class NonconvexHybridTV(_PowerLayer):
    """The non-convex hybrid model of Oh, Woo, Yun and Kang (2013), by iteratively reweighted ADMM.

    Minimises `Σ weight·((1 − g)|Du|^alpha1 / alpha1 + g|Hu|^alpha2 / alpha2) + ½‖Au − f‖²`, locally. The divisions
    by the exponents are what the authors' reweighting implies, and their `µ` is `1 / weight`. The model
    depends on the intensity scale.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        balance: `g`, as for `HybridTV`. Learnable.
        alpha1: the gradient's exponent in (0, 1]. Learnable.
        alpha2: the Hessian's exponent in (0, 1]. Learnable.
        **options: see `NonconvexOptions`.

    Examples:
        >>> layer = NonconvexHybridTV(learn=["alpha1", "alpha2"], iterations=2)
        >>> layer(torch.rand(16, 16)).requires_grad
        True
    """

    takes_free_boundary = True

    def __init__(
        self,
        weight: Value = 0.027,
        balance: Value | Literal["edge"] = 0.5,
        alpha1: Value = 0.9,
        alpha2: Value = 0.7,
        **options: Unpack[NonconvexOptions],
    ) -> None:
        super().__init__(weight, {"alpha1": alpha1, "alpha2": alpha2}, **options)
        self.detects_edges = declare_balance(self, balance)

    def _parts(self, call: Call) -> list[tuple[Stencil, str, Tensor]]:
        balance = balance_field(self, call, self.detects_edges)
        return [(self.gradient, "alpha1", 1 - balance), (self._hessian, "alpha2", balance)]
