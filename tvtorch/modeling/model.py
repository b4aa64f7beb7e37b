"""A model stated as a sum of parts, with no subclass."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Unpack, cast

from torch import Tensor, nn

from .._utils.parameters import Learn, Slot, learned_names
from ..operators.base import Operator
from ..operators.differences import Derivative, LearnedDifferences
from ..operators.filter_bank import FilterBank
from ..operators.spectral import Basis
from ..problems.data_terms import DataTerm
from ..problems.energies import SmoothTerm
from ..problems.terms import Term
from .call import Call
from .convex_layer import ConvexLayer
from .options import ConvexOptions, Dimensions
from .prior import Prior
from .regularizer import Part
from .smooth_part import Energy

# Options of other layers that here belong to a part, with the place to give them.
_OF_PARTS = {
    "boundary": "give it to the operator, as in Gradient(boundary=...)",
    "spacing": "give it to the operator, as in Gradient(spacing=...)",
    "norm": "use the penalty 'l2' for the isotropic norm and 'l1' for the anisotropic one",
}
# Every step of a prior runs a network, and plug-and-play methods settle within a few dozen.
_PRIOR_DEPTH = 50
_STRENGTHS = ("weight", "strength")


class Model(ConvexLayer):
    """Minimises the sum of its parts and a data term, by default `½‖Au − f‖²`. It is a layer like any other.

    Each parameter of a part is one of the model's: `model.weight`, `learn=["weight"]` and `model(f, weight=...)`.
    If several parts have one of the same name, each is numbered by its part, as `weight0` and `weight1`, and the
    plain name in `learn` means all of them. With a `Prior`, the default solver is ADMM, for 50 steps.

    Args:
        *parts: one or more `Regularizer`, `Energy` or `Prior`.
        **options: see `ConvexOptions`. The solvers are FISTA, Chambolle–Pock, ADMM and `"proximal-gradient"`.
            `spatial_dims` follows the operators by default. They also set `boundary` and `spacing`.

    Examples:
        >>> model = Model(
        ...     Regularizer(operators.Gradient(), "l2", 0.05),
        ...     Regularizer(operators.Wavelets("db2", 2), "l1", 0.01),
        ...     learn=["weight1"],
        ... )
        >>> model(torch.rand(1, 3, 16, 16), weight0=0.1).requires_grad
        True
    """

    depths = {"fista": 240, "chambolle-pock": 400, "admm": 150, "proximal-gradient": 1500}

    def __init__(self, *parts: Part, **options: Unpack[ConvexOptions]) -> None:
        if not parts or not all(isinstance(part, Part) for part in parts):
            raise TypeError(
                f"Model needs one or more Regularizer, Energy or Prior, got {parts!r}; wrap a module that gives an "
                "energy as Energy(...), and a denoiser as Prior(...)"
            )
        for name, remedy in _OF_PARTS.items():
            if name in options:
                raise ValueError(f"Model takes no {name}; {remedy}")
        operators = [getattr(part, "operator", None) for part in parts]
        grids = [operator.stencil.grid for operator in operators if isinstance(operator, Derivative)]
        grids += [operator.grid for operator in operators if isinstance(operator, LearnedDifferences)]
        usual = cast(Dimensions, grids[0].dims if grids else 2)
        dims = options.setdefault("spatial_dims", usual)
        for grid in grids:
            if grid.dims != dims:
                raise ValueError(f"the model has spatial_dims={dims} but an operator {grid.dims}; give both the same")
        options.setdefault("boundary", "periodic" if any(grid.periodic for grid in grids) else "reflect")
        super().__init__(**options)
        self.parts = nn.ModuleList(parts)
        # Nothing is known about how far other operators reach.
        self.is_global = any(isinstance(part, Energy) for part in parts) or any(
            isinstance(op, Operator) and not isinstance(op, Derivative | FilterBank) for op in operators
        )
        self.strength_parameters = tuple(
            name for name, slot in self.parameter_slots().items() if slot.name in _STRENGTHS
        )

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), **dict.fromkeys(_OF_PARTS, ())}

    def _parts(self) -> list[Part]:
        # Read past `__getattr__`, which asks for the parameters before the constructor has stored the parts.
        return list(cast(Iterable[Part], self._modules.get("parts", ())))

    def _names(self) -> list[dict[str, str]]:
        """For each part, the model's name for each of its parameters."""
        uses = Counter(name for part in self._parts() for name in part.own_slots())
        return [
            {name: name if uses[name] == 1 else f"{name}{index}" for name in part.own_slots()}
            for index, part in enumerate(self._parts())
        ]

    def parameter_slots(self) -> dict[str, Slot]:
        pairs = zip(self._parts(), self._names(), strict=True)
        of_parts = {name: part.own_slots()[own] for part, names in pairs for own, name in names.items()}
        return of_parts | super().parameter_slots()

    def mark_learned(self, learn: Learn) -> None:
        if not isinstance(learn, bool):
            numbered = {own: [names[own] for names in self._names() if own in names] for own in learned_names(learn)}
            learn = [name for own, names in numbered.items() for name in names or [own]]
        super().mark_learned(learn)

    def _has_prior(self) -> bool:
        return any(isinstance(part, Prior) for part in self._parts())

    def schedule_lengths(self) -> dict[str, int]:
        priors = {index: part for index, part in enumerate(self._parts()) if isinstance(part, Prior)}
        modules = {f"the modules of part {i}": len(prior.denoisers) for i, prior in priors.items() if prior.is_per_step}
        return super().schedule_lengths() | modules

    def _bound_parts(self, call: Call) -> list[tuple[Part, dict[str, Tensor]]]:
        """Each part, with its parameters by its own names."""
        pairs = zip(self._parts(), self._names(), strict=True)
        return [(part, {own: call[name] for own, name in names.items()}) for part, names in pairs]

    def terms(self, call: Call) -> list[Term]:
        parts, is_coupled = self._bound_parts(call), self.channels == "coupled"
        return [part.term(call, values, is_coupled, len(parts) == 1) for part, values in parts if not part.is_smooth]

    def smooth_terms(self, call: Call) -> list[SmoothTerm]:
        is_coupled = self.channels == "coupled"
        return [
            part.smooth_term(call, values, is_coupled) for part, values in self._bound_parts(call) if part.is_smooth
        ]

    def has_smooth_terms(self) -> bool:
        return any(part.is_smooth for part in self._parts())

    def method(self, call: Call) -> str:
        method = super().method(call)
        return "admm" if self.solver == "auto" and self._has_prior() and method != "forward-backward" else method

    def default_iterations(self, call: Call) -> int:
        return _PRIOR_DEPTH if self._has_prior() else super().default_iterations(call)

    def converges(self, call: Call) -> bool:
        return not self._has_prior()

    @property
    def takes_any_precision(self) -> bool:  # type: ignore[override]
        # A user's functions may hold tensors of their own.
        return not isinstance(self.fidelity, DataTerm) and all(
            isinstance(getattr(part, "penalty", None), str)
            and isinstance(getattr(part, "operator", None), Derivative | None)
            for part in self._parts()
        )

    def is_differentiated(self, call: Call) -> bool:
        # Only a step shows what a user's functions depend on.
        return not self.takes_any_precision or super().is_differentiated(call)

    def is_traced(self) -> bool:
        # A network may draw random numbers, so backward cannot take its steps again.
        return self._has_prior()

    def ignores_offset(self, call: Call) -> bool:
        operators = [getattr(part, "operator", None) for part in self._parts()]
        return super().ignores_offset(call) and all(isinstance(op, Derivative) and op.stencil.order for op in operators)

    def intensity_powers(self, call: Call) -> dict[str, float] | None:
        powers = super().intensity_powers(call)
        for part, names in zip(self._parts(), self._names(), strict=True):
            if powers is None or not isinstance(getattr(part, "penalty", None), str):
                return None
            powers[names["weight"]] -= part.penalty == "squared"
            powers |= {names["threshold"]: 1} if "threshold" in names else {}
        return powers

    def basis(self, call: Call) -> Basis:
        preferences = (getattr(getattr(part, "operator", None), "basis_boundary", None) for part in self._parts())
        return call.observation.basis(next(filter(None, preferences), self.boundary))
