"""Learning rates that suit each kind of parameter."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from .._utils.parameters import POSITIVE, REAL, Parametrised, Slot
from ..layers.map_denoiser import MapDenoiser
from ..learned.restorer import Weights
from .pattern import SamplingPattern, is_pattern

# One step at the rate of a layer's parameter would undo all that a shipped network has learned.
_FINE_TUNING_RATE = 1e-4
# Those of `fit`, whose decay halves them on average: for logarithms and logits, and for a network's weights.
_LOG_RATE = 0.1
_NETWORK_RATE = 2e-3
# Filters, kernels and other tensors have units of their own. A step is this share of their size.
_RELATIVE_RATE = 0.03
_RATE_FROM_ZERO = 0.01
# A factor of ten in fifty steps, and a jitter of a few per cent at the end.
_LAYER_RATE = 0.05


def learned_slots(model: nn.Module) -> Iterator[tuple[str, Slot]]:
    """Each learned parameter of the layers in `model`, by its layer's path and the name that it has there."""
    seen = set()
    for path, module in model.named_modules():
        for name, slot in module.parameter_slots().items() if isinstance(module, Parametrised) else ():
            if slot.is_learned and slot.shift.requires_grad and id(slot.shift) not in seen:
                seen.add(id(slot.shift))
                yield f"{path}.{name}".lstrip("."), slot


def is_in_data_units(slot: Slot) -> bool:
    """Whether it moves on a linear scale and is an intensity, so that no one step suits all data."""
    return slot.name == "background" and slot.declaration.range == REAL


def _shipped_parameters(model: nn.Module) -> set[nn.Parameter]:
    networks = [module for module in model.modules() if isinstance(module, Weights | MapDenoiser)]
    return {value for network in networks for value in network.parameters()}


def relative_rate(value: nn.Parameter) -> float:
    """The learning rate for a tensor of which nothing is known but its size."""
    if is_pattern(value):
        return _LOG_RATE
    if nn.parameter.is_lazy(value):
        return _NETWORK_RATE
    return _RELATIVE_RATE * float(value.detach().abs().square().mean().sqrt()) or _RATE_FROM_ZERO


def default_rates(model: nn.Module) -> dict[Tensor, float]:
    """Adam's first rate for each parameter of the model."""
    rates: dict[Tensor, float] = {}
    for module in model.modules():
        is_network = type(module).__module__.startswith(("torch.", "tvtorch.learned.", "tvtorch.layers."))
        rates |= {x: _NETWORK_RATE if is_network else relative_rate(x) for x in module.parameters(recurse=False)}
    for _, slot in learned_slots(model):
        size = float(slot.value().detach().square().mean().sqrt())
        rates[slot.shift] = _RELATIVE_RATE * size if slot.name == "filters" else _LOG_RATE
    return rates | dict.fromkeys(_shipped_parameters(model), _FINE_TUNING_RATE)


def parameter_groups(model: nn.Module, lr: float = 1e-3, layer_lr: float = _LAYER_RATE) -> list[dict[str, Any]]:
    """The parameters of a network that holds layers, in groups for Adam or AdamW.

    A layer's weight learns as a logarithm, so at a network's rate it hardly moves. Weight decay would pull it back to
    where it started. Each learned parameter is in one group:

    | parameters | rate | weight decay |
    |---|---|---|
    | the network's own | `lr` | the optimiser's |
    | the layers' weights, exponents and the like, and a `SamplingPattern` | `layer_lr` | none |
    | their filters and backgrounds | `lr` | none |
    | networks that ship with tvtorch | `lr`, but at most 1e-4 | none |

    Examples:
        >>> net = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 3), learning.TVBlock(8))
        >>> optimizer = torch.optim.AdamW(parameter_groups(net, lr=1e-3))
        >>> [(group["lr"], group["weight_decay"]) for group in optimizer.param_groups]
        [(0.001, 0.01), (0.05, 0.0)]
    """
    lr, layer_lr = POSITIVE.number("lr", lr), POSITIVE.number("layer_lr", layer_lr)
    rates = dict.fromkeys(_shipped_parameters(model), min(lr, _FINE_TUNING_RATE))
    rates |= {part.logits: layer_lr for part in model.modules() if isinstance(part, SamplingPattern)}
    for _, slot in learned_slots(model):
        is_linear = slot.declaration.range == REAL and slot.name != "patch_logits"
        rates[slot.shift] = lr if is_linear else layer_lr  # type: ignore[index]
    groups: dict[float | None, list[nn.Parameter]] = {None: []}
    for value in model.parameters():
        if value.requires_grad:
            groups.setdefault(rates.get(value), []).append(value)
    return [
        {"params": values, "lr": lr} if rate is None else {"params": values, "lr": rate, "weight_decay": 0.0}
        for rate, values in groups.items()
        if values
    ]
