"""The pointwise half of an ADMM step for one term, in a kernel. `backends.dispatch` has checked that each fits."""

import torch
from torch import Tensor

from ..._utils.autodiff import Context, replayed_gradients
from ...operators.stencil import Stencil
from ...problems.terms import OperatorTerm, Term, Unknowns
from ...prox.penalties import Norm
from .. import ops
from ..stencils import reference
from ..stencils.scheme import parse
from .fidelity import Fidelity
from .planes import Planes, scheme_text
from .repeated import RepeatedPass


class Ascent:
    """From the unknowns and a term's dual y, to the relaxed dual and Kᵀ(p + θ·(p − y)) for each unknown."""

    scheme: str
    radius: Tensor
    per_sample = 1

    def table(self, relaxation: float, step: Tensor, extrapolation: Tensor | float = 1.0) -> Tensor:
        """What `__call__` needs of r, σ and θ. Each is a number, or has one for each sample."""
        samples = self.radius.shape[0] // self.per_sample
        columns = [x if isinstance(x, Tensor) else step.new_full((), x) for x in (relaxation, step, extrapolation)]
        rows = torch.stack([column.expand(samples) for column in columns], 1)
        return rows[:, None].expand(-1, self.per_sample, -1).flatten(0, 1)

    def __call__(self, x: Unknowns, dual: Tensor, table: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        raise NotImplementedError


class StencilAscent(Ascent):
    """For a norm of finite differences."""

    def __init__(self, term: Term, stencil: Stencil, norm: Norm, like: Tensor, engine: str) -> None:
        self.term = term
        self.stencil = stencil
        self.planes = Planes(like, coupled=1 in norm.axes)
        self.per_sample = self.planes.per_sample
        self.radius = self.planes.spread(norm.radius)
        self.scheme = scheme_text(False, self.planes, stencil.inputs, [(stencil, norm)], engine)
        self.run = RepeatedPass("ascend", self.radius, self.scheme, engine)

    def __call__(self, x: Unknowns, dual: Tensor, table: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        term = self.term
        inputs = (term.argument(x),) if isinstance(term, OperatorTerm) else x[: self.stencil.inputs]
        image = inputs[0][:, :, None] if len(inputs) == 1 else torch.stack(inputs, 2)
        packed = self.run(self.planes.pack(image), self.planes.pack(dual), table)
        relaxed, pulled = map(self.planes.unpack, packed)
        if isinstance(term, OperatorTerm):
            return relaxed, term.spread(pulled.squeeze(2))
        parts = pulled.unbind(2)
        return relaxed, {index: parts[index] for index in self.stencil.used}


class FidelityAscent(Ascent):
    """For a data term on each entry of a real field like `like`, which is one plane of rows for each sample."""

    def __init__(self, term: Term, fidelity: Fidelity, like: Tensor, engine: str) -> None:
        self.term = term
        maps = fidelity.stacked(like, 1)
        samples = like.shape[0]
        if maps.shape[2:].numel() == 1:
            self.radius = maps.reshape(-1, maps.shape[1], 1, 1).expand(samples, -1, -1, -1)
        else:
            self.radius = maps.expand(samples, -1, *like.shape[1:]).reshape(samples, maps.shape[1], -1, like.shape[-1])
        self.scheme = f"(False, 2, 1, 1, (), False, {fidelity.name!r}, {fidelity.bounded}, {engine == 'triton'})"
        self.run = RepeatedPass("ascend", self.radius, self.scheme, engine)

    def __call__(self, x: Unknowns, dual: Tensor, table: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        planes = [field.reshape(dual.shape[0], 1, -1, dual.shape[-1]) for field in (self.term(x), dual)]
        relaxed, reflected = self.run(planes[0], planes[1], table)
        return relaxed.view(dual.shape), self.term.adjoint(reflected.view(dual.shape))


def _save(ctx: Context, inputs: tuple, output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.scheme = inputs[4]


def _backward(ctx: Context, *grads: Tensor) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    if torch.is_grad_enabled():
        scheme = parse(ctx.scheme)
        return *replayed_gradients(lambda *x: reference.passed(scheme, "ascend", x[3], *x[:3]), saved, grads), None
    to_image, to_dual, to_radius, to_table = ops.ascend_backward(*saved, ctx.scheme, *grads)
    return to_image, to_dual, to_radius.sum_to_size(saved[2].shape) if ctx.needs_input_grad[2] else None, to_table, None


torch.library.register_autograd(ops.ascend, _backward, setup_context=_save)
