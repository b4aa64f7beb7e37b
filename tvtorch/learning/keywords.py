"""Gives a model what came with its data, under the names that it knows, or says which part it cannot take."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..modeling.layer import Layer
from ..operators.base import Operator
from ..operators.generic import as_operator
from ..operators.per_sample import with_tensors
from ..operators.sampling import Mask


def takes(model: nn.Module, name: str) -> bool | None:
    """Whether a call of the model may bring this keyword, or `None` if it takes any and does not say."""
    parameters = inspect.signature(model.forward).parameters
    if isinstance(model, Layer) and name == "operator":
        return model.takes_operator
    if name in parameters or (isinstance(model, Layer) and name in model.call_keywords()):
        return True
    if isinstance(model, Layer) and type(model).forward is Layer.forward:
        return False
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return False
    # Such as DistributedDataParallel, or a compiled module, which pass all on.
    children = list(model.children())
    is_shell = len(children) == 1 and type(model).__module__.startswith("torch.")
    return takes(children[0], name) if is_shell else None


def takes_operator(model: nn.Module) -> bool:
    return bool(takes(model, "operator") or takes(model, "physics"))


def _with_own_keywords(model: nn.Module, keywords: dict[str, Any]) -> dict[str, Any]:
    """A deepinv physics takes the `mask` or `filter` of each batch itself."""
    physics = keywords.get("operator")
    if isinstance(physics, Operator) or not (isinstance(physics, nn.Module) and hasattr(physics, "update")):
        return keywords
    own = {key: x for key, x in keywords.items() if key in dict(physics.named_buffers()) and not takes(model, key)}
    if not own:
        return keywords
    physics = with_tensors(physics, lambda x: x)
    physics.update(**own)
    return {key: x for key, x in keywords.items() if key not in own} | {"operator": physics}


def _masked(known: Tensor, operator: object, inputs: Tensor, dims: int) -> Operator:
    if operator is not None:
        return Mask(known) @ as_operator(operator, inputs, dims)
    if torch.is_complex(inputs):
        raise ValueError(
            "'mask' beside complex data may mean frequencies or pixels; "
            "give 'operator' instead, as FourierSampling(mask) or Mask(mask)"
        )
    return Mask(known)


def for_model(model: nn.Module, inputs: Tensor, keywords: Mapping[str, Any], dims: int) -> dict[str, Any]:
    """The keywords for `call`. A `mask` of the known values becomes an operator, unless the model has its own."""
    given = _with_own_keywords(model, dict(keywords))
    if "mask" in given and not takes(model, "mask") and takes_operator(model):
        given["operator"] = _masked(given.pop("mask"), given.get("operator"), inputs, dims)
    for name, value in given.items():
        is_renamed = name == "operator" and takes(model, "physics")
        if value is not None and takes(model, name) is False and not is_renamed:
            raise ValueError(
                f"{name!r} came with the data, but {type(model).__name__} does not take it, and neither does the "
                "loss; leave it out, or use a model whose forward has that argument"
            )
    return given


def call(model: nn.Module, inputs: Any, **keywords: Any) -> Tensor:
    if "operator" in keywords and not takes(model, "operator") and takes(model, "physics"):
        keywords["physics"] = keywords.pop("operator")
    return model(inputs, **keywords)
