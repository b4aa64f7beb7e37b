"""Texture as a low-rank collection of patches."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Unpack

import torch
from torch import Tensor

from ..._utils.checks import optional_count
from ..._utils.tensors import can_branch_on, per_sample
from ..._utils.waiting import can_check, holds_anywhere
from ...modeling import (
    NON_NEGATIVE,
    Call,
    ConvexOptions,
    Extent,
    OperatorTerm,
    Outcome,
    Range,
    Solver,
    StencilTerm,
    Term,
    Value,
    tuning,
)
from ...modeling.options import Count, Fixed, Flag, OptionalCount
from ...operators.differences import Derivative
from ...operators.padding import ZeroPad, mirrored, trimmed
from ...prox.groups import MOST_SIMILAR, Groups
from ...prox.low_rank import PatchNuclearNorm
from ...prox.patches import Tiling
from ...solvers.convex.admm import Admm
from ...solvers.convex.bregman import OuterBregman
from ...solvers.nonconvex.alternation import Alternation, AlternationState
from .. import patch_sizes
from .base import DecompositionLayer, Output

# Rounds of the outer Bregman loop. More bring the noise back.
_BREGMAN_ROUNDS = 5
_WEIGHTS = 0.08, 0.06
# Those rounds must start from an image that is too smooth, or the first already meets the noise level.
_BREGMAN_FACTOR = 4
# Overlapping patches make a step costly. Denoising alternates, and is done at once; ADMM takes these many steps.
_ALTERNATIONS = 1
_OVERLAPPING_DEPTH = 30
# TV makes the guide for groups at this share of the texture's weight.
_GUIDE_WEIGHT = 0.55


class LowPatchRank(patch_sizes.ChoosesPatchSize, DecompositionLayer):
    """Cartoon plus patterned texture (Schaeffer and Osher, 2013), by split Bregman.

    Minimises `Σ weight·|Du| + γ‖Pv‖₊ + ½‖A(u + v) − f‖²` over the cartoon `u` and the texture `v`. `Pv` has the
    `n` non-overlapping `r × r` patches of `v` as columns, filled with zeros where `r` does not divide the size,
    and `‖·‖₊` is the nuclear norm. `γ = texture_weight·(r + √n)`, so that one value suits all image sizes.
    Coupled channels share one matrix. It excels at filling in repeating texture; for random texture prefer
    `MeyerTV`. The solution reports `patch_rank` and `base_textures`. 2-D and real images only.

    One matrix for a whole photograph mixes unlike patches, so its rank is not low, and the model denoises no better
    than `TV`. Matrices of similar, overlapping patches do. For noise `σ`, use
    `LowPatchRank(16σ, 0.9σ, 7, exponent=-4, stride=4, group=64)`, which takes a few seconds on 256².

    Args:
        weight: a number, one per sample, or a map. By default 0.08, or 0.32 with `bregman`. Learnable.
        texture_weight: patterns weaker than noise of this level are dropped. A number, or one per sample or
            channel. By default 0.75 times the default `weight`; for a clean image try 0.014 beside 0.02. Learnable.
        patch_size: `r`, best a multiple of the period. Several sizes are blended by a softmax of their
            thresholding maps, which `learn=["patch_size"]` trains. `layer.patch_size` reads the leading one.
        shifts: the number of diagonally shifted patch grids to average over.
        exponent: below 1, and more so below 0, strong patterns are shrunk less. The model is then not convex.
            `energy` reports the plain weighted nuclear norms in any case.
        bregman: whether to add the residual back and solve again, which restores contrast. `iterations`
            (default 5) then counts these rounds, each of `inner_iterations` steps.
        sigma: with `bregman`, the noise level at which a sample's rounds stop.
        inner_iterations: see `bregman`.
        stride: take a patch every this many pixels, so that they overlap. Their results are averaged.
        group: give each patch a matrix of its own, of this many similar patches within 10 pixels. With `stride` or
            `group`, denoising finds the cartoon and then the texture, once unless you set `iterations`.
        output: what a call returns: `"image"`, the sum of the parts, or `"cartoon"` or `"texture"`.
        **options: see `ConvexOptions`. The solver is ADMM.

    Examples:
        >>> stripes = 0.1 * torch.cos(torch.arange(64) * torch.pi / 2).expand(64, 64)
        >>> LowPatchRank().solve(0.5 + stripes).patch_rank
        tensor([1])
    """

    is_global = True
    depths = {"admm": 60}
    inverse_depth = 200
    unknowns = 2
    strength_parameters = ("weight", "texture_weight")
    takes_complex = False
    fixed_options = ("spatial_dims",)
    shown_options = ("patch_sizes", "stride", "group")
    # What modules stored by 0.1 have.
    _lacks_sigma = True

    def __init__(
        self,
        weight: Value | None = None,
        texture_weight: Value | None = None,
        patch_size: int | Sequence[int] = 8,
        shifts: Count = 1,
        exponent: Annotated[float, Range(high=1.0).number] = 1.0,
        bregman: Fixed[Flag] = False,
        sigma: Value | None = None,
        inner_iterations: Count = 30,
        *,
        stride: Fixed[OptionalCount] = None,
        group: Fixed[Annotated[int | None, partial(optional_count, minimum=2)]] = None,
        output: Output = "image",
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(output=output, **options)
        self.patch_sizes = patch_sizes.checked_sizes(patch_size, 2)
        self.stride = stride
        self.group = group
        self.shifts = shifts
        self.exponent = exponent
        self.bregman = bregman
        self.inner_iterations = inner_iterations
        if (stride or 1) > min(self.patch_sizes) or (group or 2) > MOST_SIMILAR:
            raise ValueError(f"stride must be at most patch_size, and group {MOST_SIMILAR}; got {stride} and {group}")
        if sigma is not None and not bregman:
            raise ValueError("sigma stops the outer Bregman loop; add bregman=True")
        usual = [value * (_BREGMAN_FACTOR if bregman else 1) for value in _WEIGHTS]
        self.declare("weight", usual[0] if weight is None else weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare(
            "texture_weight", usual[1] if texture_weight is None else texture_weight, NON_NEGATIVE, Extent.CHANNEL
        )
        patch_sizes.declare_logits(self, self.patch_sizes)
        if bregman:
            self.declare("sigma", 0.0 if sigma is None else sigma, NON_NEGATIVE, of_model=False)
        self._lacks_sigma = bool(bregman) and sigma is None

    def apply_options(self) -> None:
        if self.shifts != 1 and self._has_groups:
            raise ValueError("stride and group leave no grids to shift; leave out shifts")
        if self.bregman and self.fidelity == "poisson":
            raise ValueError("bregman=True adds residuals to the data, which are then no counts; use fidelity='l2'")
        self.has_minimiser = self.exponent == 1 and not self.bregman and not self._has_groups
        super().apply_options()

    @property
    def _has_groups(self) -> bool:
        return self.stride is not None or self.group is not None

    @torch.no_grad()
    def _guide(self, call: Call) -> Tensor:
        """Where patches are compared: noise would pick those whose noise is alike, and so survive."""
        norm = self.norm_penalty(_GUIDE_WEIGHT * call.field("texture_weight"))
        return mirrored(
            trimmed(self.rough_minimiser(call, [StencilTerm(self.gradient, norm)]), call.margins), call.margins
        )

    def _tilings(self, call: Call) -> list[Tiling | Groups]:
        coupled = self.channels == "coupled"
        if self._has_groups:
            guide = call.start if self.group is None else self._guide(call)
            return [Groups(guide, size, self.stride or size, self.group, coupled) for size in self.patch_sizes]
        return [Tiling(size, size * i // self.shifts, coupled) for size in self.patch_sizes for i in range(self.shifts)]

    def terms(self, call: Call) -> list[Term]:
        weight = self.checked_field(call.field("texture_weight"), 1)[:, :, 0]
        tilings = self._tilings(call)
        shares = patch_sizes.shares(call).repeat_interleave(self.shifts) / self.shifts
        # With the padding in the operator, the proximal map of a single grid is exact for any size.
        first = tilings[0]
        margins = first.margins(call.start) if len(tilings) == 1 and isinstance(first, Tiling) else []
        padding = ZeroPad(margins) if any(margins) else None
        return [
            OperatorTerm(
                Derivative(self.gradient),
                self.norm_penalty(call.field("weight")),
                tuning.CARTOON_BESIDE_PATCHES,
                on="rest",
            ),
            OperatorTerm(
                padding,
                PatchNuclearNorm(weight, tilings, shares, self.exponent),
                tuning.PATCH_TEXTURE,
                on="part",
            ),
        ]

    def default_iterations(self, call: Call) -> int:
        if self.bregman:
            return _BREGMAN_ROUNDS
        if self._has_groups:
            return _ALTERNATIONS if self.method(call) == "alternation" else _OVERLAPPING_DEPTH
        return super().default_iterations(call)

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "solver": ("auto", "admm", "alternation", "split-bregman")}

    def method(self, call: Call) -> str:
        can_alternate = self._has_groups and self.is_denoising(call) and call.box is None and not self.bregman
        can_alternate = can_alternate and not (self.uses_penalty or "penalty" in call.overridden)
        if self.solver == "alternation" and not can_alternate:
            raise ValueError("solver='alternation' is for plain denoising with groups of patches; use 'admm'")
        return "alternation" if can_alternate and self.solver == "auto" else super().method(call)

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        powers = super().intensity_powers(call)
        return powers and powers | {"sigma": 1}

    def _warn_if_unstopped(self, call: Call) -> None:
        sigma = call["sigma"]
        is_unset = self._lacks_sigma and "sigma" not in call.overridden and call.observation.operator is None
        if is_unset and can_check(sigma) and not holds_anywhere(sigma != 0):
            warnings.warn(
                "LowPatchRank(bregman=True) adds the noise back round by round; pass sigma=, the level to stop at",
                stacklevel=5,
            )

    def make_solver(self, call: Call) -> Solver:
        if self.method(call) == "alternation":
            cartoon, texture = self.terms(call)
            gradient = StencilTerm(self.gradient, cartoon.penalty)
            return Alternation(call.data, gradient, texture.penalty, self.inner_iterations, self.backend)
        admm = super().make_solver(call)
        assert isinstance(admm, Admm)
        if not self.bregman:
            return admm
        self._warn_if_unstopped(call)
        return OuterBregman(admm, self.inner_iterations, call["sigma"].flatten() ** 2 * call.observation.measurements())

    def texture(self, call: Call, outcome: Outcome) -> Tensor:
        return outcome.state.primal[1]

    def _thresholded(self, call: Call, solver: Any, outcome: Outcome) -> tuple[Any, Tensor]:
        """The texture's penalty, and what its last step has shrunk."""
        state = outcome.state
        if isinstance(solver, Alternation):
            return solver.texture, call.data - self.cartoon(call, outcome)
        admm = solver.admm if self.bregman else solver
        term = admm.terms[1]
        dual = state.dual[1]
        return term.penalty, dual + per_sample(admm.penalties_at(state.iteration)[1], dual) * term(state.primal)

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        if isinstance(variables, AlternationState):
            return self.problem(call).energy((image, variables.primal[1]))
        return super().objective(call, image, variables)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        with torch.no_grad():
            penalty, point = self._thresholded(call, solver, outcome)
            size = self.patch_size if can_branch_on(point) else self.patch_sizes[0]
            kept, patterns = penalty.patterns(point, Tiling(size, 0, self.channels == "coupled"))
            patterns = patterns.unflatten(3, (-1, size, size)).transpose(2, 3).flatten(1, 2)
        return super().report(call, solver, outcome) | {"patch_rank": kept.sum(2).amax(1), "base_textures": patterns}
