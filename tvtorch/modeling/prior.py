"""A denoiser in the place of a proximal step."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._utils.parameters import NON_NEGATIVE, Extent, Learn, Value
from .._utils.tensors import per_sample
from ..problems.terms import OperatorTerm, Term
from ..prox.given import DenoiserPenalty
from .call import Call
from .layer import Layer
from .regularizer import Part

Denoise = Callable[..., Tensor]

# A denoiser acts at every step, so at the full noise level it would smooth too much.
_SHARE_OF_NOISE = 0.5


class NoiseAware:
    """A denoiser whose strength is a noise level, which it can also measure."""

    def noise_in(self, call: Call) -> Tensor:
        """For each sample, the noise level of the data in the image's units."""
        raise NotImplementedError


def _takes_strength(denoiser: Denoise) -> bool:
    try:
        inspect.signature(denoiser.forward if isinstance(denoiser, nn.Module) else denoiser).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # built-in functions have no signature
        pass
    return True


class _Function(nn.Module):
    """Lets a plain function stand in a list of modules."""

    def __init__(self, function: Denoise) -> None:
        super().__init__()
        self.function = function
        # A bound method's module has parameters that must be registered.
        owner = getattr(function, "__self__", None)
        self.owner = owner if isinstance(owner, nn.Module) else None

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def _denoised(
    module: nn.Module, takes_strength: bool, autocast: torch.dtype | None, x: Tensor, strength: Tensor
) -> Tensor:
    if autocast is not None:
        with torch.autocast(x.device.type, autocast):
            return _denoised(module, takes_strength, None, x, strength)
    if isinstance(module, Layer):
        return module.prox(x, gamma=strength)
    # A network keeps its own precision, whatever the solver computes in.
    precision = next((value.dtype for value in module.parameters() if value.is_floating_point()), x.real.dtype)
    given = x if x.is_complex() else x.to(precision)
    # One number for all samples is passed without axes, which is what most denoisers expect.
    strength = (strength.reshape(()) if strength.numel() == 1 else strength).to(precision)
    if hasattr(module, "explicit_prior"):  # deepinv's priors read the strength from one place or the other
        result = module.prox(given, strength, gamma=strength)  # type: ignore[operator]
    else:
        result = module(given, strength) if takes_strength else module(given)
    if not isinstance(result, Tensor) or result.shape != x.shape:
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"a Prior must return a tensor of its input's shape {tuple(x.shape)}, got {found}; "
            "for a module that gives one energy for each sample, use Energy"
        )
    return result.to(x.dtype)


class Prior(Part):
    """Any denoiser as the proximal step of a `Model`: plug-and-play, or when trained an unrolled network.

    `module(x, strength)` stands for the proximal map of `strength` times some function. It gets a batch
    `(B, C, ...)`, and the strength as a tensor without axes or, if it varies, of the same rank. A solver that takes
    a step of length `t` passes `t·strength`. By default `t` is `1 / ‖A‖²`, which is 1 for a blur or a mask; the
    options `penalty` and `step` change it. So if the module is a true proximal map, every solver ends at the same
    minimiser. Otherwise nothing guarantees convergence, and the model has no `energy`.

    Args:
        module: a module or function of `(x, strength)`, such as a deepinv denoiser or `Denoiser`; one of `x` alone;
            or a layer or deepinv prior, whose regulariser is then multiplied by the strength. A list gives one for
            each step. Their parameters are registered, and learn whatever `learn` says.
        strength: a number, one per sample, or a map over channels or pixels. Learnable. By default it is 1. For
            `Denoiser`, whose strength is a noise level, the default is half the level measured in the data.
        learn: as for a layer.

    Examples:
        >>> def soft_threshold(x, strength):
        ...     return x.sign() * (x.abs() - strength).clamp(min=0)
        >>> Model(Prior(soft_threshold, 0.25), spatial_dims=1)(torch.tensor([1.0, 2.0]))
        tensor([0.7500, 1.7500])
    """

    # Whether the stored strength is a factor on the noise level of the data.
    follows_noise = False

    def __init__(
        self, module: Denoise | Sequence[Denoise], strength: Value | None = None, *, learn: Learn = False
    ) -> None:
        super().__init__()
        self.is_per_step = isinstance(module, Sequence | nn.ModuleList)
        given: list[Any] = list(module) if self.is_per_step else [module]  # type: ignore[arg-type]
        if not given or not all(callable(one) and not isinstance(one, type) for one in given):
            raise TypeError(f"Prior needs a module or a function, or a list with one for each step, got {module!r}")
        self.takes_strength = [_takes_strength(one) for one in given]
        self.denoisers = nn.ModuleList(one if isinstance(one, nn.Module) else _Function(one) for one in given)
        self.follows_noise = strength is None and all(isinstance(one, NoiseAware) for one in given)
        usual = _SHARE_OF_NOISE if self.follows_noise else 1.0
        strength = usual if strength is None else strength
        if any(self.takes_strength):
            self.declare("strength", strength, NON_NEGATIVE, Extent.PIXEL)
        elif not (isinstance(strength, float | int) and strength == 1):
            raise ValueError(f"strength={strength!r} would be ignored; give the module a second argument for it")
        self.mark_learned(learn)

    def term(self, call: Call, values: dict[str, Tensor], is_coupled: bool, is_alone: bool) -> Term:
        index = call.step if self.is_per_step else 0
        denoise = partial(_denoised, self.denoisers[index], self.takes_strength[index], call.autocast)
        strength = values.get("strength", call.start.real.new_ones(()))
        if self.follows_noise:
            strength = strength * per_sample(cast(NoiseAware, self.denoisers[index]).noise_in(call), call.start)
        return OperatorTerm(None, DenoiserPenalty(denoise, strength))
