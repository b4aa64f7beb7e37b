"""Total variation with a bound on what the residual may contain."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Unpack

import torch
from torch import Tensor

from .._utils.checks import broadcasts_to, choice
from .._utils.tensors import per_sample, rows, sample_mean, sample_sum
from ..modeling import (
    NON_NEGATIVE,
    Ball,
    Call,
    ConvexLayer,
    ConvexOptions,
    Extent,
    Observation,
    OperatorTerm,
    Outcome,
    Problem,
    Solver,
    StencilTerm,
    Term,
    Value,
    tuning,
)
from ..modeling.options import Fixed, Flag
from ..operators.base import Operator
from ..operators.generic import as_operator
from ..operators.sampling import Mask
from ..operators.wavelets import WaveletPackets, Wavelets
from ..prox.norms import project, safe_norm
from ..prox.penalties import SoftBall
from ..solvers.convex.chambolle_pock import ChambollePock
from ..solvers.convex.uzawa import Uzawa
from .nonlocal_tv import NonlocalTV

# Without projections or a preconditioner, the multipliers of the constraints build up slowly.
_UNPROJECTED_DEPTH = 1500
# An excess counts as a violation beyond this share of `tau`, and this many roundings.
_VIOLATION = 1e-4
_ROUNDINGS = 10
# An excess e costs this many times the weight per unit, plus _BEND·e²/2. Noise exceeds `tau` by little and texture by
# much, so the square tells them apart. On training photographs a larger one fits noise, and gains no texture.
_COST_OF_EXCESS = 30.0
_BEND = 30.0


def _checked_dictionary(name: str, value: object) -> Operator:
    return WaveletPackets() if value is None else as_operator(value)


class DictionaryTV(ConvexLayer):
    """TV that may not remove anything resembling a dictionary's atoms (Ma, Moisan, Yu and Zeng, 2014).

    Minimises `Σ weight·|Du| + ½‖Au − f‖²` subject to `|⟨Au − f, ψ⟩| ≤ tau` for every atom `ψ`. When denoising with
    an orthonormal wavelet basis, every iterate is projected onto the constraints. Otherwise they have
    multipliers, and hold in the limit.

    Where a blur passes next to nothing, a coefficient above `tau` is noise, and only a huge wave in the image could
    explain it. The paper avoids that by stopping early. Here, under any operator but a `Mask`, an excess `e` instead
    costs `30·weight·e + 15·e²`. That is the same model wherever the constraints can be met at the first rate. The
    solution reports `max_violation`, `mean_violation` and `violated_share` (excesses over 0.01% of `tau`). 2-D only.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        tau: about 3.5 times the noise level. A number, one per sample, `(2**depth, 2**depth)` values for the
            sub-bands of wavelet packets, or a tensor of the coefficients' rank that broadcasts. Learnable.
        dictionary: an operator from data to coefficients, such as a `FilterBank` or a `Stack` of bases.
            By default `WaveletPackets("sym8", 4)`.
        regularizer: `"tv"`, or `"nonlocal"` for that of `NonlocalTV`; calls then take `guide=` and `graph=`.
        quadratic: `False` drops the quadratic term, which gives the pure model of Malgouyres (2002).
        similarity: for `"nonlocal"`, a dict with any of `NonlocalTV`'s `h`, `patch_size`, `patch_sigma`,
            `search_size`, `neighbors` and `adjacent`.
        **options: see `ConvexOptions`. The solvers are Chambolle–Pock, its preconditioned form `"admm"`, and
            `"uzawa"`, a slow baseline that smooths the TV. `fidelity` and `data_weight` change the data term, not the
            constraints, which only leave out measurements of weight zero.

    Examples:
        >>> solution = DictionaryTV(weight=0.1, tau=0.3).solve(torch.rand(1, 1, 32, 32))
        >>> solution.violated_share
        tensor([0.])
    """

    depths = {"chambolle-pock": 100, "admm": 300, "uzawa": 1000}
    fixed_options: tuple[str, ...] = ("spatial_dims",)
    takes_symbolic_sizes = False
    shown_options = ("dictionary", "regularizer")

    def __init__(
        self,
        weight: Value = 0.1,
        tau: Value = 0.32,
        dictionary: Annotated[Operator | None, _checked_dictionary] = None,
        regularizer: Fixed[Literal["tv", "nonlocal"]] = "tv",
        quadratic: Flag = True,
        similarity: dict[str, Any] | None = None,
        **options: Unpack[ConvexOptions],
    ) -> None:
        self.regularizer = regularizer
        if regularizer == "nonlocal":
            self.fixed_options = ("boundary", "spatial_dims", "spacing")
            self.call_inputs = ("guide", "graph")
        elif similarity is not None:
            raise ValueError("similarity describes a nonlocal graph; add regularizer='nonlocal'")
        for key in similarity or ():
            choice("similarity", key, ("h", "patch_size", "patch_sigma", "search_size", "neighbors", "adjacent"))
        super().__init__(**options)
        self.dictionary: Operator = dictionary  # type: ignore[assignment]
        self.quadratic = quadratic
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.declare("tau", tau, NON_NEGATIVE, Extent.FREE)
        self.similarity = NonlocalTV(**(similarity or {})).similarity if regularizer == "nonlocal" else None

    def apply_options(self) -> None:
        if self.fidelity != "l2" and (not self.quadratic or self.solver == "uzawa"):
            option = "solver='uzawa'" if self.quadratic else "quadratic=False"
            raise ValueError(f"{option} cannot honour fidelity={self.fidelity!r}; use 'l2'")
        self.takes_any_precision = isinstance(self.dictionary, WaveletPackets)
        super().apply_options()

    def _projects(self, call: Call) -> bool:
        is_orthonormal = isinstance(self.dictionary, WaveletPackets)
        return (
            is_orthonormal
            and self.quadratic
            and self.constraint(call) is None
            and call.box is None
            and self.is_denoising(call)
            and self.solver in ("auto", "chambolle-pock")
        )

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "solver": ("auto", *cls.depths, "split-bregman")}

    def method(self, call: Call) -> str:
        return self.solver if self.solver != "auto" else "chambolle-pock" if self._projects(call) else "admm"

    def default_iterations(self, call: Call) -> int:
        return (
            _UNPROJECTED_DEPTH
            if self.method(call) == "chambolle-pock" and not self._projects(call)
            else super().default_iterations(call)
        )

    @staticmethod
    def _counted(call: Call) -> Observation:
        """The measurements that the constraints see: all but those of weight zero."""
        weight = call.observation.weight
        return replace(call.observation, weight=None if weight is None else (weight > 0).to(weight.dtype)).whitened()

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        powers = super().intensity_powers(call)
        return powers and powers | {"max_violation": 1, "mean_violation": 1}

    def _bound(self, call: Call) -> tuple[Operator, Tensor, Tensor]:
        """The dictionary, the data's coefficients, and `tau` ready to broadcast against them."""
        if "bound" not in call.inputs:
            coefficients = self.dictionary(self._counted(call).data)
            tau = call["tau"]
            if (
                tau.ndim == 2
                and isinstance(self.dictionary, WaveletPackets)
                and not isinstance(self.dictionary, Wavelets)
            ):
                is_per_band = tau.shape == (2**self.dictionary.depth,) * 2
                tau = self.dictionary.per_band(tau, coefficients) if is_per_band else tau
            tau = tau.reshape(-1, *[1] * (coefficients.ndim - 1)) if tau.ndim == 1 else tau
            if not broadcasts_to(tau.shape, coefficients.shape):
                raise ValueError(
                    f"tau has shape {tuple(call['tau'].shape)}, but the coefficients have shape "
                    f"{tuple(coefficients.shape)}; "
                    "give a number, one per sample, a square grid with one per sub-band, or a tensor that broadcasts"
                )
            call.inputs["bound"] = (
                self.dictionary.prepared_for(coefficients),
                coefficients,
                call.in_units(tau, coefficients),
            )
        return call.inputs["bound"]

    def terms(self, call: Call) -> list[Term]:
        if self.similarity is not None:
            return [self.similarity.term(self, call)]
        return [StencilTerm(self.gradient, self.norm_penalty(call.field("weight")))]

    def problem(self, call: Call) -> Problem:
        dictionary, coefficients, tau = self._bound(call)
        problem = super().problem(call) if self.quadratic else replace(super().problem(call), data_term=None)
        if self._projects(call):
            problem.constraint = lambda u: call.data + dictionary.adjoint(project(dictionary(u - call.data), tau))
        else:
            measurement = self._counted(call).operator
            operator = dictionary if measurement is None else dictionary @ measurement
            if isinstance(call.observation.operator, Mask | None):
                term = OperatorTerm(operator, Ball(tau, centre=coefficients), tuning.DICTIONARY_CONSTRAINT)
            else:
                slope = _COST_OF_EXCESS * per_sample(sample_mean(call["weight"]), coefficients)
                term = OperatorTerm(operator, SoftBall(tau, coefficients, slope, _BEND), tuning.DICTIONARY_PENALTY)
            problem.terms.append(term)
        return problem

    def make_solver(self, call: Call) -> Solver:
        problem = self.problem(call)
        method = self.method(call)
        if method == "uzawa":
            return Uzawa(replace(problem, observation=problem.observation.whitened()))
        if self._projects(call):
            return ChambollePock(problem, call["step"], call["penalty"])
        return self.make_admm(call, problem, call.observation.basis(self.boundary) if method == "admm" else None)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        dictionary, _, tau = self._bound(call)
        counted = self._counted(call)
        with torch.no_grad():
            excess = (safe_norm(dictionary(counted.predict(outcome.image) - counted.data)) - tau).clamp(min=0)
            violated = excess > _VIOLATION * tau + _ROUNDINGS * torch.finfo(excess.dtype).eps
            number = sample_sum(violated.to(excess.dtype))
            return {
                "max_violation": rows(excess).amax(1),
                "mean_violation": sample_sum(excess * violated) / number.clamp(min=1),
                "violated_share": number / rows(excess).shape[1],
            }
