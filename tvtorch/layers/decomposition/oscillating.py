"""Texture as the divergence of a field, in the spirit of Meyer (2001)."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._utils.tensors import sample_dot
from ...modeling import (
    NON_NEGATIVE,
    POSITIVE,
    Ball,
    Call,
    ConvexOptions,
    Extent,
    Outcome,
    Penalty,
    Problem,
    Range,
    Solver,
    StencilTerm,
    Term,
    Value,
    tuning,
)
from ...operators.spectral import Basis
from ...problems.terms import UnwrappedTerm
from ...prox.levelled import ConcentratedNorm, Levelled, PowerMean
from ...solvers.convex.admm import Admm
from ...solvers.convex.divergence import DivergenceMetric, LevelledAdmm
from ...solvers.convex.metric import Metric
from .base import DecompositionLayer, Output


class _DivergenceLayer(DecompositionLayer):
    depths = {"admm": 150}
    # The field is a small difference of large terms. Its rounding in float32 moves pixels across the norms' kinks.
    differentiates_in_double = True
    strength_parameters: tuple[str, ...] = ("weight", "texture_weight")
    _field_stiffness = tuning.PENALISED_FIELD

    def __init__(
        self, weight: Value, texture_weight: Value, extent: Extent, output: Output, **options: Unpack[ConvexOptions]
    ) -> None:
        super().__init__(output=output, **options)
        self.unknowns = 1 + self.spatial_dims
        self._cartoon_gradient = self.grid.gradient_less_divergence()
        self._field = self.grid.field()
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("texture_weight", texture_weight, NON_NEGATIVE, extent)

    def _field_penalty(self, call: Call, weight: Tensor) -> Penalty:
        raise NotImplementedError

    def terms(self, call: Call) -> list[Term]:
        penalty = self._field_penalty(call, self.checked_field(call.field("texture_weight"), 1))
        return [
            StencilTerm(self._cartoon_gradient, self.norm_penalty(call.field("weight")), tuning.CARTOON_BESIDE_FIELD),
            StencilTerm(self._field, penalty, self._field_stiffness),
        ]

    def make_admm(self, call: Call, problem: Problem, basis: Basis | None) -> Solver:
        metric: Callable[..., Metric] = Metric
        if basis is not None and basis.boundary == self.boundary:
            metric = partial(DivergenceMetric, gradient=self.gradient)
        elif basis is not None and basis.boundary == "periodic":
            grid = self.grid._replace(boundary="periodic")
            (cartoon, field) = problem.terms
            terms: list[Term] = [
                UnwrappedTerm(grid.gradient_less_divergence(), cartoon, call.start, pinned=False),
                UnwrappedTerm(grid.field(), field, call.start, pinned=True),
            ]
            problem = replace(problem, terms=terms)
            metric = partial(DivergenceMetric, gradient=grid.gradient())
        kind = LevelledAdmm if isinstance(problem.terms[1].penalty, Levelled) else Admm
        return kind(problem, basis, call["step"], call["penalty"], metric)

    def texture(self, call: Call, outcome: Outcome) -> Tensor:
        return self.gradient.adjoint(torch.stack(outcome.state.primal[1:], 2))[0]


class MeyerTV(_DivergenceLayer):
    """The TV–G decomposition, in the form of Aujol, Aubert, Blanc-Féraud and Chambolle (2005).

    Minimises `Σ weight·|Du| + ½‖A(u + v) − f‖²` over the cartoon `u` and textures `v = div g` with
    `|g| ≤ texture_weight` at every pixel, that is, of G-norm at most `texture_weight`. It separates by scale:
    a wave of amplitude `a` and period `T` is texture if `a·T / 2π` is below the bound.

    Args:
        weight: sets what goes to the residual; keep it small for a pure decomposition. A number, one per
            sample, or a map. Learnable.
        texture_weight: a bound, not a penalty: more gives more texture. Likewise. Learnable.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. The solver is ADMM.

    Examples:
        >>> parts = MeyerTV().solve(torch.rand(16, 16))
        >>> torch.allclose(parts.cartoon + parts.texture, parts.image)
        True
    """

    strength_parameters = ("weight",)
    _field_stiffness = tuning.BOUNDED_FIELD

    def __init__(
        self,
        weight: Value = 0.01,
        texture_weight: Value = 0.11,
        *,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(weight, texture_weight, Extent.PIXEL, output, **options)

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        powers = super().intensity_powers(call)
        return powers and powers | {"texture_weight": 1}

    def _field_penalty(self, call: Call, weight: Tensor) -> Penalty:
        return Ball(weight, self.norm_axes)


class VeseOsher(_DivergenceLayer):
    """The decomposition of Vese and Osher (2003).

    Minimises `Σ weight·|Du| + texture_weight·N·(mean |g|ᵖ)^(1/p) + ½‖A(u + div g) − f‖²` over `N` pixels. The
    mean makes one `texture_weight` suit all sizes. As `p` grows the norm tends to Meyer's G-norm, and strong
    edges stop leaking into the texture.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        texture_weight: more gives less texture. A number or one per sample. Learnable.
        p: at least 1. Learnable.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. The solver is ADMM.

    Examples:
        >>> VeseOsher(p=2.0).solve(torch.rand(16, 16)).texture.shape
        torch.Size([16, 16])
    """

    is_global = True

    def __init__(
        self,
        weight: Value = 0.015,
        texture_weight: Value = 0.002,
        p: Value = 4.0,
        *,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(weight, texture_weight, Extent.SAMPLE, output, **options)
        self.declare("p", p, Range(1.0))

    def _field_penalty(self, call: Call, weight: Tensor) -> Penalty:
        return PowerMean(weight, self.norm_axes, call.field("p"), 0.5 * call.observation.contrast())


class WeakTexture(_DivergenceLayer):
    """The weak texture model of Schaeffer (2013).

    Minimises `Σ weight·|Du| + texture_weight·‖v‖ₖ + ½‖A(u + v) − f‖²`, where
    `‖v‖ₖ = sup {⟨v, w⟩ : Σ σ·|Dw| ≤ 1}` and `σ = softmax(k·|Dw|)` concentrates on the steepest slopes of `w`. For
    `k = inf` this is `min Σ|g|` over `v = div g`, and the model is convex. For finite `k` the measure is held fixed
    in the optimality conditions, as the author does, but they are solved by ADMM instead of gradient descent.
    Small `k` tends to the G-norm. When deblurring, cheap texture amplifies noise, so make `texture_weight`
    about four times `weight`.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        texture_weight: waves of angular frequency above about `√(texture_weight / weight)` are cheaper as
            texture. A number or one per sample. Learnable.
        k: the concentration. Learnable if finite.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. The solver is ADMM.

    Examples:
        >>> blur = operators.Blur(operators.gaussian_kernel(0.75))
        >>> WeakTexture(weight=2e-4, texture_weight=8e-4)(blur(torch.rand(16, 16)), blur).shape
        torch.Size([16, 16])
    """

    def __init__(
        self,
        weight: Value = 0.01,
        texture_weight: Value = 0.0025,
        k: Value = math.inf,
        *,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(weight, texture_weight, Extent.SAMPLE, output, **options)
        if isinstance(k, float) and k == math.inf:
            self.k = k
        else:
            self.declare("k", k, POSITIVE)
            self.is_global = True

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        return None if "k" in call.values else super().intensity_powers(call)

    def _field_penalty(self, call: Call, weight: Tensor) -> Penalty:
        if "k" not in call.values:
            return self.norm_penalty(weight)
        return ConcentratedNorm(weight, self.norm_axes, call.field("k"), torch.ones_like(call.observation.contrast()))

    def objective(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        variables = variables or self.variables_for(call, image)
        energy = super().objective(call, image, variables)
        return energy + sample_dot(self._field(*variables.primal), variables.dual[1]) if "k" in call.values else energy
