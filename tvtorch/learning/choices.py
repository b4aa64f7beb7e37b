"""Copies of a model with other options."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from ..modeling.choices import StoresChoices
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


def with_choices(model: nn.Module, chosen: Mapping[str, Any]) -> nn.Module:
    """A copy of `model` with these options."""
    model, chosen = copy.deepcopy(model), copy.deepcopy(chosen)
    changes: dict[str, dict[str, Any]] = {}
    for key, value in chosen.items():
        for path in owners(model, key):
            changes.setdefault(path, {})[key.rpartition(".")[2]] = value
    # Inner modules first, since a new outer one is built from them.
    for path in sorted(changes, key=len, reverse=True):
        module = model.get_submodule(path)
        if isinstance(module, StoresChoices):
            module.choose(changes[path])
        else:
            for name, value in changes[path].items():
                setattr(module, name, value)
    return model
