"""Two-part decompositions that measure the texture through a filter."""

import warnings
from dataclasses import replace
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from ..._utils.checks import choice, floating
from ..._utils.tensors import sample_mean
from ...modeling import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    Call,
    ConvexOptions,
    Extent,
    Observation,
    Outcome,
    Problem,
    Solver,
    StencilTerm,
    Term,
    Value,
)
from ...modeling.options import Count, NonNegative
from ...operators.base import Operator
from ...operators.blur import Blur
from ...operators.generic import OperatorLike
from ...operators.multiplier import LOW_PASSES, Multiplier, low_pass
from ...prox.penalties import AnchoredNorm
from ...solvers.nonconvex.continuation import PenaltyContinuation
from ..texture import texturedness
from .base import DecompositionLayer, Output


class _FilteredLayer(DecompositionLayer):
    """The cartoon is the TV deconvolution of the filtered input, and the texture is all the rest."""

    depths = {"admm": 150}
    takes_operator = False
    # Filtered counts are not counts, and may be negative.
    fidelities = ("l2", "l1", "huber")

    def _filter(self, call: Call) -> Operator:
        raise NotImplementedError

    def problem(self, call: Call) -> Problem:
        kernel = self._filter(call)
        filtered = Observation(kernel(call.start), kernel, call.start, call.observation.weight)
        return replace(super().problem(call), observation=filtered)

    def default_iterations(self, call: Call) -> int:
        return self.depths.get(self.solver, self.depths["admm"])

    def forward(self, f: Tensor, operator: OperatorLike = None, **parameters: object) -> Tensor:
        if self.output == "image" and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            given = [value for value in parameters.values() if isinstance(value, Tensor)]
            if any(value.requires_grad for value in (*self.parameters(), *given)):
                warnings.warn(
                    f"calling {type(self).__name__} returns its input, so its parameters get gradients of zero; "
                    'set output="cartoon" or "texture"',
                    stacklevel=4,
                )
        return super().forward(f, operator, **parameters)

    def whole(self, call: Call, outcome: Outcome) -> Tensor:
        # The input itself, as cartoon + texture, but still part of the parameters' graph.
        return call.data + (outcome.image - outcome.image)

    def cartoon(self, call: Call, outcome: Outcome) -> Tensor:
        return outcome.image

    def texture(self, call: Call, outcome: Outcome) -> Tensor:
        return call.data - outcome.image

    def minimised(self, solution: Any) -> Tensor:
        return solution.cartoon


class TVHilbert(_FilteredLayer):
    """The TV-Hilbert decomposition (Aujol and Gilboa, 2006): minimises `Σ weight·|Du| + ½‖K(f − u)‖²`.

    The cartoon is `u` and the texture `f − u`. Nothing is left over, so their sum is the input: choose an
    `output`, or use `solve`. Give `energy` the cartoon or the solution. Some edges leak into the texture, which
    `GradientConstrainedTV` prevents.

    Args:
        weight: more gives more texture. A number, one per sample, or a map. Learnable.
        kernel: `"h-1"` for `K = (−Δ)^(−1/2)`, the model of Osher, Solé and Vese (2003); `"h-s"` for
            `(−Δ)^(−order/2)`; a low-pass of width `scale`: `"lowpass"` for `1 / (1 + (σω)⁴)`, `"sharp"` for
            `exp(−(σω)⁴)`, or `"gaussian"`; or a convolution kernel as a tensor.
        order: for `"h-s"`; by default 1. Learnable.
        scale: `σ` for the low-passes; by default 2. Learnable.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. The solver is ADMM.

    Examples:
        >>> x = torch.rand(16, 16)
        >>> parts = TVHilbert(weight=0.02, kernel="lowpass").solve(x)
        >>> torch.allclose(parts.cartoon + parts.texture, x, atol=1e-6)
        True
    """

    def __init__(
        self,
        weight: Value = 0.28,
        kernel: Literal["h-1", "h-s", "lowpass", "sharp", "gaussian"] | Tensor = "h-1",
        order: Value | None = None,
        scale: Value | None = None,
        *,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(output=output, **options)
        self.kind = choice("kernel", kernel, ("h-1", "h-s", *LOW_PASSES)) if isinstance(kernel, str) else "given"
        self.register_buffer("kernel", None if isinstance(kernel, str) else floating("kernel", kernel).detach().clone())
        self.is_global = self.kind.startswith("h-")
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        for name, value, default, kinds in (
            ("order", order, 1.0, ("h-s",)),
            ("scale", scale, 2.0, LOW_PASSES),
        ):
            if self.kind in kinds:
                self.declare(name, default if value is None else value, POSITIVE)
            elif value is not None:
                raise ValueError(f"{name} applies only to kernel={kinds}")

    def _filter(self, call: Call) -> Operator:
        if self.kind == "given":
            return Blur(self.kernel, self.boundary, self.spatial_dims).prepared_for(call.data)
        basis = call.observation.basis(self.boundary)
        if self.kind in LOW_PASSES:
            return Multiplier(low_pass(self.kind, call["scale"], basis), basis)
        laplacian = self.gradient.gram_bounds(basis)[0]
        assert isinstance(laplacian, Tensor)
        # TV ignores the mean, so any positive weight on it keeps it in the cartoon.
        return Multiplier((laplacian + (laplacian == 0)) ** (-call.values.get("order", 1.0) / 2), basis)

    def terms(self, call: Call) -> list[Term]:
        return [StencilTerm(self.gradient, self.norm_penalty(call.field("weight")))]


class GradientConstrainedTV(_FilteredLayer):
    """A decomposition that keeps edges out of the texture (Oh, 2013).

    Minimises `Σ weight·(|Du| + nu/2·M·|Du − Df|²) + ½‖K(f − u)‖²`. `K` is a low-pass, and the mask `M` is 1 where
    the image is not textured, so there the cartoon `u` must keep the input's gradient. The texture is `f − u`.
    Nothing is left over, so their sum is the input: choose an `output`, or use `solve`, which also reports `mask`.
    A call may bring its own `mask=`. The author's `µ` is `1 / weight`, or `2 / weight` with `fidelity="l1"`.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        scale: the width of `K`. Periods below about `4·scale` count as texture. Learnable.
        nu: how firmly gradients are kept. A number, one per sample, or a map. Learnable.
        threshold: the estimator's value above which a pixel is textured. Learnable if `softness` is positive.
        kernel: `"lowpass"`, `"sharp"` or `"gaussian"`, as for `TVHilbert`.
        estimator: `"reduction"` (of local variation under `K`), `"correlation"` (one less the local
            similarity of `f` and `Kf`), `"ratio"` (of near to wide local variation) or `"power"` (of `f − Kf`).
        softness: the width of the mask's sigmoid; 0 gives the author's hard mask.
        inner_iterations: steps per stage of `solver="continuation"`.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. Besides ADMM there is `solver="continuation"`, the author's penalty
            method, whose 11 `iterations` double the penalty from 1 to 1024.

    Examples:
        >>> GradientConstrainedTV(scale=1.5).solve(torch.rand(16, 16)).mask.shape
        torch.Size([16, 16])
    """

    depths = {"admm": 150, "continuation": 11}
    call_inputs = ("mask",)
    shown_options = ("kernel", "estimator")

    def __init__(
        self,
        weight: Value = 0.01,
        scale: Value = 2.0,
        nu: Value = 100.0,
        threshold: Value = 0.47,
        kernel: Literal["lowpass", "sharp", "gaussian"] = "lowpass",
        estimator: Literal["reduction", "correlation", "ratio", "power"] = "reduction",
        softness: NonNegative = 0.02,
        inner_iterations: Count = 10,
        *,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(output=output, **options)
        self.kernel = kernel
        self.estimator = estimator
        self.softness = softness
        self.inner_iterations = inner_iterations
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("scale", scale, POSITIVE)
        self.declare("nu", nu, NON_NEGATIVE, Extent.PIXEL)
        self.declare("threshold", threshold, FRACTION, Extent.PIXEL, of_model=softness > 0)

    def _filter(self, call: Call) -> Operator:
        basis = call.observation.basis(self.boundary)
        return Multiplier(low_pass(self.kernel, call["scale"], basis), basis)

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        powers = super().intensity_powers(call)
        return powers and powers | {"nu": -1}

    def _mask(self, call: Call) -> Tensor:
        if call.inputs["mask"] is not None:
            return call.aligned_input("mask", call.inputs["mask"])
        coupled = self.channels == "coupled"
        margin = call["threshold"] - texturedness(
            call.start, self.estimator, self.kernel, call["scale"], self.gradient, coupled
        )
        return torch.sigmoid(margin / self.softness) if self.softness else (margin > 0).to(margin.dtype)

    def terms(self, call: Call) -> list[Term]:
        weight = self.checked_field(call.field("weight"), 1)
        grip = self.checked_field(weight * call.field("nu") * self._mask(call)[:, :, None], 1)
        return [StencilTerm(self.gradient, AnchoredNorm(weight, self.norm_axes, grip, self.gradient(call.start)))]

    papers_symbols = {"mu": "give weight = 1/µ, or 2/µ under fidelity='l1'"}

    def make_solver(self, call: Call) -> Solver:
        if self.solver != "continuation":
            return super().make_solver(call)
        if call.observation.weight is not None or self.fidelity == "huber":
            raise ValueError("solver='continuation' cannot honour data_weight or fidelity='huber'; use 'admm'")
        basis = call.observation.basis(self.boundary)
        first = sample_mean(call["weight"])
        return PenaltyContinuation(self.problem(call), basis, first, self.depths["continuation"], self.inner_iterations)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return super().report(call, solver, outcome) | {"mask": self._mask(call)}
