"""What `tune` returns, in a form that `torch.load` opens without running foreign code."""

import copy
import io
import sys
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..modeling.choices import as_text

# Besides modules, a stored model may hold the plain classes of these packages. None of them touches a file.
_PLAIN = ("tvtorch._utils.parameters", "tvtorch.operators.", "tvtorch.problems.", "tvtorch.layers.")


class _Scored(NamedTuple):
    values: dict[str, Any]
    loss: float


class Trial(_Scored):
    """The `values` of the parameters and choices in one call, by name, and the `loss` that they gave.

    Attributes:
        validation: the mean PSNR in dB on the validation data, if there is any.
    """

    validation: float | None = None
    # Where it lies in the search, by which a later one knows it.
    place: str | None = None

    def __repr__(self) -> str:
        return f"Trial(values={self.values}, loss={self.loss}, validation={self.validation})"


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """The values, with text in place of a choice such as a module."""

    def plain(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(plain, value))
        if isinstance(value, Tensor) or type(value) in (bool, int, float, str, type(None)):
            return value
        return value.tolist() if hasattr(value, "tolist") else as_text(value)

    return {name: plain(value) for name, value in values.items()}


def _unpickled(stored: Tensor) -> nn.Module:
    """A stored model, built by torch's restricted loader from the classes that are imported."""
    data = stored.cpu().numpy().tobytes()
    allowed: list[Any] = [(Ellipsis, "builtins.Ellipsis")]
    for path in torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(data)):
        module, _, name = path.rpartition(".")
        kind = getattr(sys.modules.get(module), name, None)
        if isinstance(kind, type) and (issubclass(kind, nn.Module) or kind.__module__.startswith(_PLAIN)):
            allowed.append(kind)
    with torch.serialization.safe_globals(allowed):
        return torch.load(io.BytesIO(data), None if torch.cuda.is_available() else "cpu", weights_only=True)


@dataclass
class Tuning:
    """What `tune` found. `torch.load` opens it, once tvtorch is imported.

    Attributes:
        model: a copy of the model, with the best values and choices. In a record that was loaded, it is built when it
            is first read. Your own classes must then be imported, and your own functions among torch's `safe_globals`.
        values: those, by name. A parameter with several entries is a tensor.
        loss: its loss.
        trials: all that was tried, in order. `plot.trials` draws them.
        choices: the names in `values` that were choices.
        validation: its mean PSNR in dB on the validation data, if there is any.
    """

    model: nn.Module
    values: dict[str, Any]
    loss: float
    trials: list[Trial] = field(repr=False)
    choices: tuple[str, ...] = field(default=(), repr=False)
    validation: float | None = None
    # The seed of its noise, and what tells its model and data from others.
    seed: int | None = field(default=None, repr=False)
    fingerprint: tuple[str, list[float]] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        trials = [Trial(_plain(trial.values), trial.loss) for trial in self.trials]
        for plain, trial in zip(trials, self.trials, strict=True):
            plain.validation, plain.place = trial.validation, trial.place
        state = vars(self) | {"values": _plain(self.values), "trials": trials}
        if "model" in state:
            torch.save(state.pop("model"), file := io.BytesIO())
            state["stored_model"] = torch.frombuffer(file.getbuffer(), dtype=torch.uint8).clone()
        return state

    def __getattr__(self, name: str) -> Any:
        if name != "model" or "stored_model" not in vars(self):
            raise AttributeError(f"a Tuning has no attribute {name!r}")
        self.model = _unpickled(self.stored_model)
        return self.model

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone


torch.serialization.add_safe_globals([Trial, Tuning])
