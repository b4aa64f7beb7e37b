"""Changes a layer's options, including those that are fixed when it is built."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._utils.parameters import PerIteration
from .choices import KEY


def _rebuilt(layer: Any, changes: Mapping[str, Any]) -> Any:
    """The layer as it would be with other arguments to its constructor, and all else as it is now."""
    kind = type(layer)
    if layer.built_with is None:
        raise ValueError(
            f"{list(changes)} can change only by building this {kind.__name__} anew, and it does not know its "
            "arguments, being a subclass or from an earlier release; build it with each value yourself"
        )
    slots = layer.parameter_slots()
    given = dict(layer.built_with)
    for name, option in layer.described_options.items():
        if given.get(name) is ...:
            value = slots[name].value().detach().cpu()
            given[name] = PerIteration(value) if slots[name].declaration.per_iteration else value
        # An option may have been set since.
        if is_settable(layer, name) and (name in given or not option.is_default(vars(layer)[name])):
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
    network = dict(layer.named_children()).get("network")
    learns_network = network is not None and any(True for _ in network.parameters())
    new.mark_learned([name for name in kept if slots[name].is_learned] + ["network"] * learns_network)
    stale = {KEY} | {f"{name}_{part}" for name in changes for part in ("start", "shift")}
    shapes = {key: value.shape for key, value in new.state_dict().items() if key.rpartition(".")[2] not in stale}
    state = {key: value for key, value in layer.state_dict().items() if shapes.get(key) == value.shape}
    like = next(iter(slots.values())).shift
    new = new.double() if like.element_size() == 8 else new
    new.to(like.device).train(layer.training).load_state_dict(state, strict=False)
    return new


def is_settable(layer: Any, name: str) -> bool:
    """Whether the layer keeps this option as it was given, and takes another value for it."""
    option = layer.described_options.get(name)
    is_plain = option is not None and option.check is not None and not option.is_fixed
    return is_plain and name in vars(layer) and name not in layer.parameter_slots()


def is_parameter(layer: Any, name: str, value: object) -> bool:
    # In place of a parameter, a word or a size means something to the constructor alone.
    return name in layer.parameter_slots() and not isinstance(value, str | None) and name != "filters"


def _was_set(layer: Any, name: str, value: object) -> bool:
    if not (is_parameter(layer, name, value) or is_settable(layer, name)):
        return False
    try:
        setattr(layer, name, value)
    except AttributeError:
        return False
    return True


def set_in_place(layer: Any, options: Mapping[str, Any]) -> None:
    """The layer keeps its hooks, and those of its parameters that it still has, so an optimiser stays valid."""
    fixed = {name: value for name, value in options.items() if not _was_set(layer, name, value)}
    if not fixed:
        return
    new, before = _rebuilt(layer, fixed), dict(layer.named_parameters())
    for path, value in list(new.named_parameters()):
        if path in before:
            owner, _, name = path.rpartition(".")
            before[path].data, before[path].grad = value.data, None
            new.get_submodule(owner).register_parameter(name, before[path])
    own = {key: value for key, value in vars(layer).items() if "hook" in key or key in ("handle", "chosen")}
    vars(layer).clear()
    vars(layer).update(vars(new) | own)
