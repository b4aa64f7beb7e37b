"""Copies of a model with other options, including those that are fixed when a layer is built."""

import copy
import inspect
from collections.abc import Mapping
from typing import Any

from torch import nn

from .._utils.parameters import PerIteration
from ..modeling.layer import Layer


def _has_option(module: nn.Module, name: str) -> bool:
    if isinstance(module, Layer):
        return name != "learn" and (name in module.described_options or name in _parts_options(module))
    # A wrapper's own, such as the `mode` of a `TVBlock`, or any plain attribute of a user's module.
    is_own = not type(module).__module__.startswith("tvtorch.") or name in ("mode", "impulses", "noise")
    return name in vars(module) and is_own and not type(module).__module__.startswith("torch.")


def _parts_options(layer: Layer) -> list[str]:
    """Parameters, and the options of the graph that `DictionaryTV` may have."""
    has_graph = "similarity" in layer.described_options and layer.similarity is not None
    return [*layer.parameter_slots(), *(("patch_size", "search_size", "neighbors", "adjacent") if has_graph else ())]


def owners(model: nn.Module, key: str) -> list[str]:
    """The paths of the modules that `key` means: all that have the option, unless it begins with a path."""
    prefix, _, name = key.rpartition(".")
    paths = [path for path, module in model.named_modules() if _has_option(module, name)]
    paths = [path for path in paths if not prefix or f"{path}.".startswith(f"{prefix}.")]
    if not paths:
        raise ValueError(f"choices names {key!r}, which no layer of this {type(model).__name__} has as an option")
    return paths


def _rebuilt(layer: Layer, changes: Mapping[str, Any]) -> Layer:
    """The layer as it would be with other arguments to its constructor, and all else as it is now."""
    kind = type(layer)
    if layer.built_with is None:
        raise ValueError(
            f"{list(changes)} can change only by building this {kind.__name__} anew, and it does not know its "
            "arguments, being a subclass or from an earlier release; call tune once for each value"
        )
    slots = layer.parameter_slots()
    given = dict(layer.built_with)
    for name, option in layer.described_options.items():
        if given.get(name) is ...:
            value = slots[name].value().detach().cpu()
            given[name] = PerIteration(value) if slots[name].declaration.per_iteration else value
        # An option may have been set since.
        is_settable = option.check and not option.is_fixed and name in vars(layer) and name not in slots
        if is_settable and (name in given or not option.is_default(vars(layer)[name])):
            given[name] = vars(layer)[name]
    for name, value in changes.items():
        if name in layer.described_options:
            given[name] = value
        else:
            given["similarity"] = {**(given.get("similarity") or {}), name: value}
    is_variadic = any(p.kind is p.VAR_POSITIONAL for p in inspect.signature(kind).parameters.values())
    new = kind(*given.pop("parts") if is_variadic else (), **given)

    new_slots = new.parameter_slots()
    kept = [name for name in slots if name in new_slots and name != "patch_logits"]
    new.mark_learned([name for name in kept if slots[name].is_learned] + ["network"] * _learns_network(layer))
    stale = {f"{name}_{part}" for name in changes for part in ("start", "shift")}
    shapes = {key: value.shape for key, value in new.state_dict().items() if key.rpartition(".")[2] not in stale}
    state = {key: value for key, value in layer.state_dict().items() if shapes.get(key) == value.shape}
    like = next(iter(slots.values())).shift
    new.to(like.device).train(layer.training).load_state_dict(state, strict=False)
    return new


def _learns_network(layer: Layer) -> bool:
    network = dict(layer.named_children()).get("network")
    return network is not None and any(True for _ in network.parameters())


def with_choices(model: nn.Module, chosen: Mapping[str, Any]) -> nn.Module:
    """A copy of `model` with these options."""
    model = copy.deepcopy(model)
    changes: dict[str, dict[str, Any]] = {}
    for key, value in chosen.items():
        for path in owners(model, key):
            changes.setdefault(path, {})[key.rpartition(".")[2]] = value
    # Inner modules first, since a new outer one is built from them.
    for path in sorted(changes, key=len, reverse=True):
        module = model.get_submodule(path)
        fixed = {name: value for name, value in changes[path].items() if not _was_set(module, name, value)}
        if fixed:
            assert isinstance(module, Layer)
            rebuilt = _rebuilt(module, fixed)
            if not path:
                return rebuilt
            model.set_submodule(path, rebuilt)
    return model


def _was_set(module: nn.Module, name: str, value: object) -> bool:
    """Set an option, if that can be done to a module that is built."""
    if isinstance(module, Layer):
        option, slot = module.described_options.get(name), module.parameter_slots().get(name)
        # In place of a parameter, a word or a size means something to the constructor alone.
        is_parameter = slot is not None and not isinstance(value, str | None) and name != "filters"
        if not (is_parameter or (slot is None and option is not None and option.check and not option.is_fixed)):
            return False
    try:
        setattr(module, name, value)
    except AttributeError:
        if not isinstance(module, Layer):
            raise
        return False
    return True
