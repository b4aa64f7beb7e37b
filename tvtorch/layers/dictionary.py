"""Total variation with a bound on what the residual may contain."""

from typing import Any, Unpack

import torch
from torch import Tensor

from .._utils.checks import broadcasts_to, choice
from .._utils.parameters import NON_NEGATIVE, Extent, Value
from .._utils.tensors import rows, sample_sum
from ..engine.solver import Outcome, Solver
from ..modeling.call import Call
from ..modeling.convex_layer import ConvexLayer
from ..modeling.options import ConvexOptions
from ..operators.base import Operator
from ..operators.generic import as_operator
from ..operators.wavelets import WaveletPackets, Wavelets
from ..problems.problem import Problem
from ..problems.terms import OperatorTerm, StencilTerm, Term
from ..prox.norms import project, safe_norm
from ..prox.penalties import Ball
from ..solvers.convex.chambolle_pock import ChambollePock
from ..solvers.convex.uzawa import Uzawa
from .nonlocal_tv import NonlocalTV

_CONSTRAINT_STIFFNESS = 0.3


class DictionaryTV(ConvexLayer):
    """TV that may not remove anything resembling a dictionary's atoms (Ma, Moisan, Yu and Zeng, 2014).

    Minimises `Σ weight·|Du| + ½‖Au − f‖²` subject to `|⟨Au − f, ψ⟩| ≤ tau` for every atom `ψ`. When denoising with
    an orthonormal wavelet basis, every iterate is projected onto the constraints. Otherwise they have
    multipliers, and hold in the limit. With a blur they can be nearly impossible to meet, so the solution
    reports `max_violation`, `mean_violation` and `violated_share` (excesses over 0.01% of `tau`). 2-D only.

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
            `"uzawa"`, a slow baseline that smooths the TV.

    Examples:
        >>> solution = DictionaryTV(weight=0.1, tau=0.3).solve(torch.rand(1, 1, 32, 32))
        >>> solution.violated_share
        tensor([0.])
    """

    _depths = {"chambolle-pock": 100, "admm": 300, "uzawa": 1000}
    _fixed_options: tuple[str, ...] = ("spatial_dims",)
    _shown = ("dictionary", "regularizer")

    def __init__(
        self,
        weight: Value = 0.1,
        tau: Value = 0.32,
        dictionary: Operator | None = None,
        regularizer: str = "tv",
        quadratic: bool = True,
        similarity: dict[str, Any] | None = None,
        **options: Unpack[ConvexOptions],
    ) -> None:
        self.regularizer = choice("regularizer", regularizer, ("tv", "nonlocal"))
        if regularizer == "nonlocal":
            self._fixed_options, self._inputs = ("boundary", "spatial_dims", "spacing"), ("guide", "graph")
        elif similarity is not None:
            raise ValueError("similarity describes a nonlocal graph; add regularizer='nonlocal'")
        for key in similarity or ():
            choice("similarity", key, ("h", "patch_size", "patch_sigma", "search_size", "neighbors", "adjacent"))
        super().__init__(options)
        choice("fidelity", self.fidelity, ("l2",))
        self.dictionary = WaveletPackets() if dictionary is None else as_operator(dictionary)
        self.quadratic = bool(quadratic)
        self._declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self._declare("tau", tau, NON_NEGATIVE, Extent.FREE)
        self.similarity = NonlocalTV(**(similarity or {})).similarity if regularizer == "nonlocal" else None
        self._configure(options)

    def _projects(self, call: Call) -> bool:
        is_orthonormal = isinstance(self.dictionary, WaveletPackets)
        return (
            is_orthonormal
            and self.quadratic
            and call.observation.operator is None
            and self.solver in ("auto", "chambolle-pock")
        )

    def _method(self, call: Call) -> str:
        return self.solver if self.solver != "auto" else "chambolle-pock" if self._projects(call) else "admm"

    def _default_iterations(self, call: Call) -> int:
        return (
            1500
            if self._method(call) == "chambolle-pock" and not self._projects(call)
            else super()._default_iterations(call)
        )

    def _bound(self, call: Call) -> tuple[Operator, Tensor, Tensor]:
        """The dictionary, the data's coefficients, and `tau` ready to broadcast against them."""
        if "bound" not in call.inputs:
            coefficients, tau = self.dictionary(call.data), call["tau"]
            if (
                tau.ndim == 2
                and isinstance(self.dictionary, WaveletPackets)
                and not isinstance(self.dictionary, Wavelets)
            ):
                is_per_band = tau.shape == (2**self.dictionary.depth,) * 2
                tau = self.dictionary._per_band(tau, coefficients) if is_per_band else tau
            tau = tau.reshape(-1, *[1] * (coefficients.ndim - 1)) if tau.ndim == 1 else tau
            if not broadcasts_to(tau.shape, coefficients.shape):
                raise ValueError(
                    f"tau has shape {tuple(call['tau'].shape)}, but the coefficients have shape "
                    f"{tuple(coefficients.shape)}; "
                    "give a number, one per sample, a square grid with one per sub-band, or a tensor that broadcasts"
                )
            call.inputs["bound"] = self.dictionary._for_data(coefficients), coefficients, tau
        return call.inputs["bound"]

    def _terms(self, call: Call) -> list[Term]:
        if self.similarity is not None:
            return [self.similarity.term(self, call)]
        return [StencilTerm(self._gradient, self._norm(call.field("weight")))]

    def _problem(self, call: Call) -> Problem:
        dictionary, coefficients, tau = self._bound(call)
        problem = Problem(call.observation, self._terms(call), fidelity="l2" if self.quadratic else None)
        if self._projects(call):
            problem.constraint = lambda u: call.data + dictionary.adjoint(project(dictionary(u - call.data), tau))
        else:
            operator = dictionary if call.observation.operator is None else dictionary @ call.observation.operator
            problem.terms.append(OperatorTerm(operator, Ball(tau, centre=coefficients), _CONSTRAINT_STIFFNESS))
        return problem

    def _solver(self, call: Call) -> Solver:
        problem, method = self._problem(call), self._method(call)
        if method == "uzawa":
            return Uzawa(problem)
        if self._projects(call):
            return ChambollePock(problem, call["step"], call["penalty"])
        return self._admm(call, problem, call.observation.basis(self.boundary) if method == "admm" else None)

    def _report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        dictionary, _, tau = self._bound(call)
        with torch.no_grad():
            excess = (safe_norm(dictionary(call.observation.predict(outcome.image) - call.data)) - tau).clamp(min=0)
            violated = excess > 1e-4 * tau + 10 * torch.finfo(excess.dtype).eps
            number = sample_sum(violated.to(excess.dtype))
            return {
                "max_violation": rows(excess).amax(1),
                "mean_violation": sample_sum(excess * violated) / number.clamp(min=1),
                "violated_share": number / rows(excess).shape[1],
            }
