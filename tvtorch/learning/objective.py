"""The loss of a model on a batch, for `fit` and `tune` alike."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import choice, count
from .._utils.devices import default_device, wide
from ..metrics import psnr
from ..modeling.layer import Layer
from ..modeling.pretrained import LEVEL
from ..operators.base import Operator
from .batches import Batches, Data, Degradation, Pair
from .guards import evaluating
from .keywords import call, for_model, takes, takes_operator
from .self_supervised import Measurements

Loss = Callable[[Tensor, Tensor], Tensor]

_WITHOUT_TARGETS = ("sure", "splitting", "equivariant")
_WITH_NOISE = ("sure", "equivariant")
# The keyword under which the argument `sigma` is cut into batches with the data. It is for the loss alone.
_SIGMA_OF_LOSS = "sigma of the loss"


def _targets(pair: Pair, outputs: Tensor | None = None) -> Any:
    """The targets of `pair`. If they are to be subtracted from `outputs`, they must not broadcast."""
    if pair.targets is None:
        raise ValueError("there are no targets; pass (inputs, targets), a degradation, or loss='sure'")
    if outputs is not None and getattr(pair.targets, "shape", None) != outputs.shape:
        raise ValueError(
            f"the targets have shape {tuple(getattr(pair.targets, 'shape', ()))}, but the model's outputs "
            f"{tuple(outputs.shape)}; give clean pictures of that shape, or for labels a function as loss="
        )
    return pair.targets


def _mean_square(error: Tensor) -> Tensor:
    """The mean square in double precision, where data in any unit has one."""
    return wide(torch.view_as_real(error) if error.is_complex() else error).square().sum() / error.numel()


def _device_of(model: nn.Module) -> torch.device:
    learned = (value for value in model.parameters() if value.requires_grad)
    return next((value.device for value in chain(learned, model.buffers())), default_device())


def _is_measurement(degradation: object) -> bool:
    """Whether it is itself an operator. deepinv's `Denoising` only adds noise."""
    is_physics = hasattr(degradation, "A_adjoint") and type(degradation).__name__ != "Denoising"
    return is_physics or isinstance(degradation, Operator)


@dataclass
class Objective:
    """A loss, and how to read data for it. `dims` is the number of spatial axes."""

    loss: str | Loss
    dims: int
    batches: Batches

    @staticmethod
    def of(
        model: nn.Module,
        data: Data,
        degradation: Degradation | None,
        loss: str | Loss,
        sigma: Tensor | float | None,
        arguments: Mapping[str, Any] | None,
        batch_size: int,
    ) -> "Objective":
        """The objective that the arguments of `fit` or `tune` state."""
        if not callable(loss):
            choice("loss", loss, ("mse", *_WITHOUT_TARGETS))
        keywords = dict(arguments or {})
        if sigma is not None:
            LEVEL.check("sigma", sigma)
            keywords[_SIGMA_OF_LOSS] = sigma
            if loss not in _WITH_NOISE:
                remedy = "to give it to the model, pass arguments={'sigma': ...}"
                warnings.warn(f"sigma= is only for the losses {_WITH_NOISE}; {remedy}", stacklevel=3)
        if _is_measurement(degradation) and takes_operator(model) and "physics" not in keywords:
            keywords.setdefault("operator", degradation)
        dims = next((module.spatial_dims for module in model.modules() if isinstance(module, Layer)), 2)
        size, has_targets = count("batch_size", batch_size), loss not in _WITHOUT_TARGETS
        has_layer = any(isinstance(module, Layer) for module in model.modules())
        batches = Batches(data, degradation, size, _device_of(model), dims + 2, has_targets, keywords, has_layer)
        return Objective(loss, dims, batches)

    def _split(self, model: nn.Module, pair: Pair) -> tuple[dict[str, Any], Tensor | float | None]:
        """The keywords for the model, and the noise level for the loss."""
        keywords = dict(pair.keywords)
        sigma = keywords.pop(_SIGMA_OF_LOSS, keywords.get("sigma"))
        if self.loss in _WITH_NOISE and _SIGMA_OF_LOSS not in pair.keywords and not takes(model, "sigma"):
            keywords.pop("sigma", None)
        return for_model(model, pair.inputs, keywords, self.dims), sigma

    def _of_pair(self, model: nn.Module, pair: Pair) -> Tensor:
        keywords, sigma = self._split(model, pair)
        if self.loss not in _WITHOUT_TARGETS:
            outputs = call(model, pair.inputs, **keywords)
            if callable(self.loss):
                return self.loss(outputs, _targets(pair))
            return _mean_square(outputs - _targets(pair, outputs))
        measurements = Measurements(partial(call, model), pair.inputs, keywords, self.dims)
        if self.loss == "splitting":
            return measurements.splitting().mean()
        if self.loss == "equivariant":
            return measurements.equivariant(sigma).mean()
        if sigma is None:
            raise ValueError("loss='sure' needs the noise level; pass sigma=, or give the data a 'sigma'")
        return measurements.risk(sigma).mean()

    def __call__(self, model: nn.Module, pairs: Sequence[Pair]) -> Tensor:
        """The mean over all samples."""
        if len(pairs) == 1:
            return self._of_pair(model, pairs[0])
        total = torch.stack([len(pair.inputs) * self._of_pair(model, pair) for pair in pairs]).sum()
        return total / sum(len(pair.inputs) for pair in pairs)

    @contextmanager
    def repeatable(self, model: nn.Module, seed: int) -> Iterator[None]:
        """Inside, the model is in evaluation mode, and the same seed draws the same noise."""
        device = self.batches.device
        with evaluating(model), torch.random.fork_rng([device] if device.type == "cuda" else []):
            torch.default_generator.manual_seed(seed)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(seed)
            yield

    def mean_psnr(self, model: nn.Module, pairs: Iterable[Pair]) -> float:
        scores = []
        with self.repeatable(model, 0), torch.no_grad():
            for pair in pairs:
                outputs = call(model, pair.inputs, **self._split(model, pair)[0])
                scores.append(psnr(outputs, _targets(pair, outputs)))
        return torch.cat(scores).mean().item()


def fresh_seed() -> int:
    """A fixed one could be the user's own, and Stein's probe would then be the very noise in the data."""
    return int(torch.randint(1 << 62, (), device="cpu"))
