"""The custom ops of `backends.ops`, under the same names, as sequences of Triton launches."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...engine.stopping import waiting_steps
from ..stencils.scheme import parse
from ..stencils.splitting import PASSES, Slot
from ..stencils.stages import Field
from .launch import Launcher

_STATE = (Field.PRIMAL, Field.DUAL, Field.EXTRA)


class _Run:
    """The iterations of one problem. A state is one tensor, laid out as `Scheme` says."""

    def __init__(self, data: Tensor, radius: Tensor, table: Tensor, text: str, counts: Tensor) -> None:
        self.scheme = parse(text)
        self.data = data.contiguous()
        self.launcher = Launcher(self.scheme, self.data, table, counts)
        self.steps = table.shape[1]
        self.radii = radius.shape[1]
        self.radius = self.launcher.map_field(radius)
        self.constants = {Field.DATA: self.data, Field.RADIUS: self.radius}

    def blank(self, *leading: int) -> Tensor:
        return self.data.new_zeros((*leading, *self.data.shape[2:]))

    def image(self, state: Tensor) -> Tensor:
        return state[:, : self.scheme.state_sizes[0] : self.scheme.unknowns]

    def state_of(self, image: Tensor) -> Tensor:
        state = self.blank(len(image), sum(self.scheme.state_sizes))
        self.image(state).copy_(image)
        return state

    def parts(self, state: Tensor) -> dict[Field, Tensor]:
        return dict(zip(_STATE, state.split(self.scheme.state_sizes, 1), strict=True))

    def advance(self, mode: str, state: Tensor, steps: range, others: dict[Field, Tensor] | None = None) -> Tensor:
        """The state after `steps`, which an adjoint takes last to first. `state` stays as it is."""
        fields = self.constants | (others or {})
        layout = self.launcher.variant(mode, fields | self.parts(state)).layout
        pieces = [steps[first : first + layout.steps] for first in range(0, len(steps), layout.steps)]
        if layout.tile is None:
            state = state.clone()
        # A tile reads its halo while its neighbours write, so two buffers take turns.
        buffers = [state] * 2 if layout.tile is None else [torch.empty_like(state) for _ in pieces[:2]]
        for index, piece in enumerate(reversed(pieces) if mode == "adjoint" else pieces):
            target = buffers[index % 2]
            self.launcher.launch(mode, fields | self.parts(state), piece, self.parts(target), steps.start)
            state = target
        return state

    def results(self, image: Tensor, state: Tensor, keeps_state: bool) -> tuple[Tensor, Tensor]:
        return image.clone(memory_format=torch.contiguous_format), state if keeps_state else self.blank(len(state), 0)


def primal_dual(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, counts: Tensor, *flags: bool
) -> tuple[Tensor, Tensor]:
    run = _Run(data, radius, table, text, counts)
    state = run.advance("run", run.state_of(data) if start is None else start.contiguous(), range(table.shape[1]))
    return run.results(run.image(state), state, any(flags))


def primal_dual_checked(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, *rest: Any
) -> tuple[Tensor, ...]:
    """The rule is that of `cpu.checks.Checks`. Only a tolerance makes it wait for the device."""
    steps, factors, (gap_factor, rounding), tol, *flags = rest
    samples = factors.shape[1]
    counts = torch.full((samples, len(data) // samples), steps[-1], device=data.device)
    run = _Run(data, radius, table, text, counts.view(-1))
    state = run.state_of(data) if start is None else start.contiguous()
    noted = run.blank(len(data), run.scheme.state_sizes[0])
    residuals = data.new_zeros(samples)
    waits = waiting_steps(steps[1:], data.device)
    for index, (done, step) in enumerate(zip([0, *steps], steps, strict=False)):
        state = run.advance("run", state, range(done, step))
        fields = run.constants | run.parts(state) | {Field.SPARE: noted}
        sums = run.launcher.launch("check", fields, range(max(step, 1))[-1:], sums=2)
        if index == 0:
            continue
        travel, gap = sums.view(samples, -1, 2).sum(1).unbind(1)
        moved = torch.where(travel == 0, 0, travel.sqrt() * factors[index])
        running = counts[:, 0] >= step
        residuals = torch.where(running, torch.maximum(moved, (gap - rounding).clamp(min=0) * gap_factor), residuals)
        counts.masked_fill_((running & ~(residuals > tol))[:, None], step)
        if step in waits and not (counts > step).any():
            break
    if run.scheme.inertial and any(flags):
        primal, dual, extra = run.parts(state).values()
        momenta = table[:, :, 0].expand(len(data), -1).gather(1, counts.view(-1, 1) - 1)
        state = torch.cat([noted, dual - (extra - dual) / momenta.view(-1, *[1] * (data.ndim - 1)), dual], 1)
    return *run.results(run.image(noted), state, any(flags)), counts[:, 0].clone(), residuals


def _adjoint(run: _Run, start: Tensor | None, gradient: Tensor, frozen: bool) -> tuple[Tensor, Tensor, Tensor]:
    """From the gradient of the last state to those of the data, the radius at each pixel, and the first state."""
    scheme = run.scheme
    planes = len(run.data)
    steps = run.steps
    # This length makes the tape as large as all checkpoints together, which is the least memory.
    length = steps if frozen else max(1, math.isqrt(steps * sum(scheme.state_sizes) // scheme.tape_size))
    pieces = [range(first, min(first + length, steps)) for first in range(0, steps, length)]
    checkpoints = [run.state_of(run.data) if start is None else start.contiguous()]
    for piece in pieces[:-1]:
        checkpoints.append(run.advance("run", checkpoints[-1], piece))
    tape = {Field.TAPE: run.data.new_empty((1 if frozen else length, planes, scheme.tape_size, *run.data.shape[2:]))}
    totals = {Field.DATA: run.blank(planes, scheme.channels), Field.SPARE: run.blank(planes, run.radii)}
    kept = {Field.KEPT: run.blank(planes, scheme.channels)} if scheme.fidelity else {}
    for piece in reversed(pieces):
        run.advance("record", checkpoints.pop(), piece[:1] if frozen else piece, tape)
        gradient = run.advance("adjoint", gradient, piece, tape | totals | kept)
    return totals[Field.DATA], totals[Field.SPARE], gradient


def primal_dual_backward(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, counts: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """As `cpu.primal_dual.Job.backward`."""
    run = _Run(data, radius, table, text, counts)
    to_data, to_radius, to_start = _adjoint(run, start, run.state_of(grad), frozen=False)
    to_data = to_data + run.image(to_start) if start is None or run.scheme.inertial else to_data
    return to_data, to_radius.sum_to_size(radius.shape)


def frozen_backward(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor, text: str, counts: Tensor, adjoint: Tensor
) -> tuple[Tensor, ...]:
    to_data, to_radius, left = _adjoint(
        _Run(data, radius, table, text, counts), start, adjoint.contiguous(), frozen=True
    )
    return to_data, to_radius.sum_to_size(radius.shape), left


def _whole_table(data: Tensor, radius: Tensor, table: Tensor, text: str) -> _Run:
    return _Run(data, radius, table, text, torch.full((len(data),), table.shape[1], device=data.device))


def _joined(x: Tensor, y: Tensor) -> Tensor:
    """A state whose e is never read."""
    return torch.cat([x, y, torch.zeros_like(y)], 1)


def _parted(run: _Run, state: Tensor) -> tuple[Tensor, ...]:
    x, y, _ = run.parts(state).values()
    return x.clone(memory_format=torch.contiguous_format), y.clone(memory_format=torch.contiguous_format)


def resume(
    data: Tensor, radius: Tensor, table: Tensor, x: Tensor, y: Tensor, text: str, frozen: bool
) -> tuple[Tensor, ...]:
    run = _whole_table(data, radius, table, text)
    return _parted(run, run.advance("run", _joined(x, y), range(run.steps)))


def resume_backward(
    data: Tensor, radius: Tensor, table: Tensor, x: Tensor, y: Tensor, text: str, frozen: bool, *grads: Tensor
) -> tuple[Tensor, ...]:
    run = _whole_table(data, radius, table, text)
    to_data, to_radius, to_start = _adjoint(run, _joined(x, y), _joined(*grads), frozen)
    return to_data, to_radius.sum_to_size(radius.shape), *_parted(run, to_start)


def _pass(
    mode: str, image: Tensor, carry: Tensor, radius: Tensor, table: Tensor | float, text: str, *grads: Tensor
) -> tuple[Tensor, ...]:
    has_table = isinstance(table, Tensor)
    table = table if isinstance(table, Tensor) else image.new_full((1, 1), table)
    launcher = Launcher(parse(text), image, table[:, None], image.new_ones(len(image), dtype=torch.int64))
    slots = PASSES[mode]
    inputs = [image.contiguous(), carry.contiguous(), launcher.map_field(radius), *[x.contiguous() for x in grads]]
    sizes = {Slot.PULLED: image.shape[1], Slot.TO_RADIUS: radius.shape[1]}
    outputs = {
        slot: image.new_empty((len(image), sizes.get(slot, carry.shape[1]), *image.shape[2:])) for slot in slots.outputs
    }
    fields = dict(zip(slots.inputs, inputs, strict=True)) | outputs
    if parse(text).blocks and launcher.variant(mode, fields).layout.tile is None:
        fields[Slot.FIELD] = torch.empty_like(inputs[1])
    count = table.shape[1] if has_table and grads else 0
    sums = launcher.launch(mode, fields, range(1), sums=count)
    return (*outputs.values(), sums) if count else tuple(outputs.values())


split_step = partial(_pass, "split")
split_step_backward = partial(_pass, "split-adjoint")
ascend = partial(_pass, "ascend")
ascend_backward = partial(_pass, "ascend-adjoint")
