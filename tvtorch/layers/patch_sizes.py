"""A patch size that is learned as a softmax over several."""

import copy
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from .._utils.checks import count
from .._utils.parameters import Learn, Parametrised, learned_names
from ..modeling import REAL, Call, Extent
from ..modeling.choices import StoresChoices


def checked_sizes(patch_size: int | Sequence[int], least: int) -> tuple[int, ...]:
    sizes = tuple(patch_size) if isinstance(patch_size, Sequence) else (patch_size,)
    if not sizes:
        raise ValueError("give at least one patch_size")
    return tuple(count("patch_size", size, least) for size in sizes)


def declare_logits(owner: Parametrised, sizes: tuple[int, ...]) -> None:
    if len(sizes) > 1:
        owner.declare("patch_logits", [0.0] * len(sizes), REAL, Extent.FREE)


def shares(call: Call) -> Tensor:
    """Each size's share."""
    return call.values.get("patch_logits", call.start.real.new_zeros(1)).softmax(0)


class ChoosesPatchSize(StoresChoices, Parametrised):
    """The base of a layer that has `patch_sizes`, and has declared logits for them."""

    patch_sizes: tuple[int, ...]
    built_with: dict[str, Any] | None

    def mark_learned(self, learn: Learn) -> None:
        if "patch_size" in learned_names(learn):
            if len(self.patch_sizes) == 1:
                raise ValueError("learning the patch size needs several to choose from, such as patch_size=(3, 5, 9)")
            learn = ["patch_logits" if name == "patch_size" else name for name in learned_names(learn)]
        super().mark_learned(learn)

    def choice(self, name: str) -> str:
        return repr(self.patch_sizes) if name == "patch_size" else super().choice(name)

    def choices(self) -> dict[str, str]:
        # Logits mean nothing without their sizes.
        return super().choices() | ({"patch_size": self.choice("patch_size")} if len(self.patch_sizes) > 1 else {})

    @property
    def patch_size(self) -> int:
        """The size with the largest share."""
        return self.patch_sizes[int(self.patch_logits.argmax()) if len(self.patch_sizes) > 1 else 0]

    def with_best_patch_size(self) -> Self:
        """A copy that keeps only the leading size, and so runs faster."""
        frozen = copy.deepcopy(self)
        if len(self.patch_sizes) > 1:
            owner = frozen.parameter_slots()["patch_logits"].owner
            owner.patch_sizes = (self.patch_size,)  # type: ignore[assignment]
            del owner.declared["patch_logits"], owner.patch_logits_start, owner.patch_logits_shift
            frozen.chosen = {**self.chosen, "patch_size": frozen.choice("patch_size")}
            frozen.built_with = self.built_with and self.built_with | {"patch_size": self.patch_size}
        return frozen
