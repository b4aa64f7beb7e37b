"""What tracers and exporters need to be told."""

from typing import Any

import torch
from torch import Tensor, nn

from .internals import is_exporting


def as_leaf(module: nn.Module, proxy: Any, arguments: tuple, keywords: dict[str, Any]) -> Any:
    """A call of `module` as one node for `torch.fx`, which cannot follow decisions about shapes."""
    tracer = proxy.tracer
    if module is tracer.root:
        raise TypeError(f"torch.fx treats {type(module).__name__} as one node, so trace a module that holds it")
    return tracer.create_proxy("call_module", tracer.path_of_module(module), (proxy, *arguments), keywords)


def refuse_symbolic_sizes(layer: str, f: Tensor, spatial_dims: int, cause: Exception | None = None) -> None:
    if is_exporting() and any(isinstance(n, torch.SymInt) for n in f.shape[-spatial_dims:]):
        raise ValueError(
            f"{layer} needs to know the image's size here, so it cannot be exported with a dynamic height or width; "
            "make only the batch dynamic, or export once for each size"
        ) from cause
