"""The custom ops of `backends.ops`, under the same names, as sequences of Triton launches."""

import math
from typing import Any

import torch
from torch import Tensor

from ...engine.stopping import waiting_steps
from ..stencils.scheme import parse
from ..stencils.stages import Field
from .launch import Launcher

_STATE = (Field.PRIMAL, Field.DUAL, Field.EXTRA)
# The tape of a run this short is no larger than its checkpoints would be.
_LONGEST_UNBROKEN = 12

# x, y and e of `Scheme`, none of which is ever written to. Only an inertial scheme needs an e to start from.
State = dict[Field, Tensor]


class _DeviceRun:
    """The iterations of one problem."""

    def __init__(self, data: Tensor, radius: Tensor, table: Tensor, text: str, counts: Tensor | None = None) -> None:
        self.scheme = parse(text)
        self.data = data.contiguous()
        self.launcher = Launcher(self.scheme, self.data, table, counts)
        self.steps = table.shape[1]
        self.radii = radius.shape[1]
        self.radius = self.launcher.map_field(radius)
        self.constants = {Field.DATA: self.data, Field.RADIUS: self.radius}

    def blank(self, components: int) -> Tensor:
        return self.data.new_zeros((len(self.data), components, *self.data.shape[2:]))

    def image(self, primal: Tensor) -> Tensor:
        return primal[:, :: self.scheme.unknowns]

    def unpacked(self, state: Tensor) -> State:
        return dict(zip(_STATE, state.contiguous().split(self.scheme.state_sizes, 1), strict=True))

    def start_at(self, image: Tensor, given: Tensor | None = None) -> State:
        """The state `given` in one tensor, or else one that is zero but for its image."""
        if given is not None:
            return self.unpacked(given)
        state = self.unpacked(self.blank(sum(self.scheme.state_sizes)))
        self.image(state[Field.PRIMAL]).copy_(image)
        return state

    def advance(self, mode: str, state: State, steps: range, others: dict[Field, Tensor] | None = None) -> State:
        """The state after `steps`, which an adjoint takes last to first."""
        fields = self.constants | (others or {})
        layout = self.launcher.variant(mode, fields | state).layout
        pieces = [steps[first : first + layout.steps] for first in range(0, len(steps), layout.steps)]
        if layout.tile is None:
            state = {name: x.clone(memory_format=torch.contiguous_format) for name, x in state.items()}
            state.setdefault(Field.EXTRA, torch.empty_like(state[Field.DUAL]))
            buffers = [state] * 2
        else:
            # A tile reads its halo while its neighbours write, so two buffers take turns.
            buffers = [{name: x.new_empty(x.shape) for name, x in state.items()} for _ in pieces[:2]]
        for index, piece in enumerate(reversed(pieces) if mode == "adjoint" else pieces):
            self.launcher.launch(mode, fields | state, piece, buffers[index % 2], steps.start)
            state = buffers[index % 2]
        return state

    def results(self, primal: Tensor, state: State, keeps_state: bool) -> tuple[Tensor, Tensor]:
        image = self.image(primal).clone(memory_format=torch.contiguous_format)
        return image, torch.cat(list(state.values()), 1) if keeps_state else image.new_empty(image[:, :0].shape)


def primal_dual(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, counts: Tensor, *flags: bool
) -> tuple[Tensor, Tensor]:
    run = _DeviceRun(data, radius, table, text, counts)
    state = run.advance("run", run.start_at(data, start), range(run.steps))
    return run.results(state[Field.PRIMAL], state, any(flags))


def primal_dual_checked(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, *rest: Any
) -> tuple[Tensor, ...]:
    """The rule is that of `cpu.checks.Checks`. Only a tolerance makes it wait for the device."""
    steps, factors, (gap_factor, rounding), tol, *flags = rest
    samples = factors.shape[1]
    counts = torch.full((samples, len(data) // samples), steps[-1], device=data.device)
    run = _DeviceRun(data, radius, table, text, counts.view(-1))
    state = run.start_at(data, start)
    noted = run.blank(run.scheme.state_sizes[0])
    residuals = data.new_zeros(samples)
    waits = waiting_steps(steps[1:], data.device)
    for index, (done, step) in enumerate(zip([0, *steps], steps, strict=False)):
        state = run.advance("run", state, range(done, step))
        fields = run.constants | state | {Field.SPARE: noted}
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
        _, dual, extra = state.values()
        momenta = table[:, :, 0].expand(len(data), -1).gather(1, counts.view(-1, 1) - 1)
        previous = dual - (extra - dual) / momenta.view(-1, *[1] * (data.ndim - 1))
        state = dict(zip(_STATE, (noted, previous, dual), strict=True))
    return *run.results(noted, state, any(flags)), counts[:, 0].clone(), residuals


def _adjoint(run: _DeviceRun, start: State, gradient: State, frozen: bool) -> tuple[Tensor, Tensor, State]:
    """The gradients of the data, each pixel's radius and the first state, from that of the last state."""
    scheme = run.scheme
    steps = run.steps
    # This length makes the tape as large as all checkpoints together, which is the least memory.
    length = math.isqrt(steps * sum(scheme.state_sizes) // scheme.tape_size)
    length = steps if frozen or steps <= _LONGEST_UNBROKEN else length
    pieces = [range(first, min(first + length, steps)) for first in range(0, steps, length)]
    checkpoints = [start]
    for piece in pieces[:-1]:
        checkpoints.append(run.advance("run", checkpoints[-1], piece))
    shape = 1 if frozen else length, len(run.data), scheme.tape_size, *run.data.shape[2:]
    fields = {Field.TAPE: run.data.new_empty(shape)}
    totals = {Field.DATA: run.blank(scheme.channels), Field.SPARE: run.blank(run.radii)}
    kept = {Field.KEPT: run.blank(scheme.channels)} if scheme.fidelity else {}
    for piece in reversed(pieces):
        run.advance("record", checkpoints.pop(), piece[:1] if frozen else piece, fields)
        gradient = run.advance("adjoint", gradient, piece, fields | totals | kept)
    return totals[Field.DATA], totals[Field.SPARE], gradient


def primal_dual_backward(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor | None, text: str, counts: Tensor, grad: Tensor
) -> tuple[Tensor, Tensor]:
    """The backward pass of a whole run, like `cpu.primal_dual.Job.backward`."""
    run = _DeviceRun(data, radius, table, text, counts)
    to_data, to_radius, to_start = _adjoint(run, run.start_at(data, start), run.start_at(grad), frozen=False)
    to_data = to_data + run.image(to_start[Field.PRIMAL]) if start is None or run.scheme.inertial else to_data
    return to_data, to_radius.sum_to_size(radius.shape)


def frozen_backward(
    data: Tensor, radius: Tensor, table: Tensor, start: Tensor, text: str, counts: Tensor, adjoint: Tensor
) -> tuple[Tensor, ...]:
    run = _DeviceRun(data, radius, table, text, counts)
    to_data, to_radius, left = _adjoint(run, run.unpacked(start), run.unpacked(adjoint), frozen=True)
    return to_data, to_radius.sum_to_size(radius.shape), torch.cat(list(left.values()), 1)


def _state(x: Tensor, y: Tensor) -> State:
    return {Field.PRIMAL: x.contiguous(), Field.DUAL: y.contiguous()}


def resume(
    data: Tensor, radius: Tensor, table: Tensor, x: Tensor, y: Tensor, text: str, frozen: bool
) -> tuple[Tensor, Tensor]:
    end = _DeviceRun(data, radius, table, text).advance("run", _state(x, y), range(table.shape[1]))
    return end[Field.PRIMAL], end[Field.DUAL]


def resume_backward(
    data: Tensor, radius: Tensor, table: Tensor, x: Tensor, y: Tensor, text: str, frozen: bool, *grads: Tensor
) -> tuple[Tensor, ...]:
    to_data, to_radius, to_start = _adjoint(_DeviceRun(data, radius, table, text), _state(x, y), _state(*grads), frozen)
    return to_data, to_radius.sum_to_size(radius.shape), to_start[Field.PRIMAL], to_start[Field.DUAL]
