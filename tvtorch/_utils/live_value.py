"""What reading a model parameter returns."""

from collections.abc import Callable
from typing import Any, SupportsIndex

import torch
from torch import Tensor


def _plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.plain if isinstance(value, LiveValue) else value


class LiveValue(Tensor):
    """A parameter's value, which is computed anew at each read. A change in place is passed on to the layer.

    So `nn.init.constant_(layer.weight, 0.5)` and `layer.weight.data.fill_(0.5)` do what they do for any module,
    and so does a change to a view. Every other operation gives an ordinary tensor.
    """

    plain: Tensor
    assign: Callable[[Tensor], None]

    @staticmethod
    def of(plain: Tensor, assign: Callable[[Tensor], None]) -> "LiveValue":
        live = plain.as_subclass(LiveValue)
        live.plain = plain
        live.assign = assign
        return live

    @classmethod
    def __torch_function__(cls, function: Any, types: object, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        name = getattr(function, "__name__", "")
        target = arguments[0] if arguments else keywords.get("tensor")
        descriptor = getattr(function, "__self__", None)
        if isinstance(target, LiveValue) and descriptor is Tensor.data and name == "__set__":
            return target.assign(_plain(arguments[1]).detach())
        if isinstance(target, LiveValue) and (name == "detach" or descriptor is Tensor.data):
            return LiveValue.of(target.plain.detach(), target.assign)
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if isinstance(keywords.get("out"), LiveValue):
            target, is_in_place = keywords["out"], True

        def applied() -> object:
            return function(*_plain(arguments), **{key: _plain(value) for key, value in keywords.items()})

        if not isinstance(target, LiveValue) or name == "requires_grad_":
            return applied()
        if not is_in_place:
            return target._with_live_views(applied())
        target.plain = target.plain.detach().clone()
        with torch.no_grad():
            applied()
        target.assign(target.plain)
        return target

    def _with_live_views(self, result: object) -> object:
        """`result`, where a part of this value, as `weight[:, 1]`, passes changes on as well."""
        if type(result) is tuple:
            return tuple(map(self._with_live_views, result))
        whole = self.plain
        if type(result) is not Tensor or result.is_sparse or not result.numel():
            return result
        if result.untyped_storage().data_ptr() != whole.untyped_storage().data_ptr():
            return result

        def assign(part: Tensor) -> None:
            whole.data.as_strided(result.shape, result.stride(), result.storage_offset()).copy_(part)
            self.assign(whole.detach())

        return LiveValue.of(result, assign)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.plain.__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.plain.detach().clone()

    # `w = layer.weight; w *= 2` changes `w` alone, as it would a number. `layer.weight *= 2` then assigns it.
    def __iadd__(self, other: Tensor | float) -> Tensor:  # type: ignore[override, misc]
        return self.plain + other

    def __isub__(self, other: Tensor | float) -> Tensor:  # type: ignore[override, misc]
        return self.plain - other

    def __imul__(self, other: Tensor | float) -> Tensor:  # type: ignore[override, misc]
        return self.plain * other

    def __itruediv__(self, other: Tensor | float) -> Tensor:  # type: ignore[override, misc]
        return self.plain / other
