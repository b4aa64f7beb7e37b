"""What the layers that ship with trained weights share."""

from typing import Any

from torch import Tensor, nn

from .._utils.parameters import NON_NEGATIVE, POSITIVE, Declaration, Extent, Learn, Parametrised, freeze, learned_names
from .call import Call
from .choices import StoresChoices

LEVEL = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)
SCALE = Declaration(POSITIVE, Extent.SAMPLE, of_model=True)


def is_colour(image: Tensor, channels: str) -> bool:
    return channels == "colour" and image.shape[1] == 3 and image.ndim == 4 and not image.is_complex()


def one_per_sample(call: Call, name: str, value: Tensor | float, declaration: Declaration) -> Tensor:
    """An intensity that the caller gave, in the call's units."""
    declaration.check(name, value)
    values = call.parameter(name, value, declaration).flatten().expand(call.start.shape[0])
    return call.in_units(values, values)


class Pretrained(StoresChoices, Parametrised):
    """A layer with a trained `network`, which `learn` may name, and with a `sigma` only if it was given one."""

    network: nn.Module
    sigma_extent = Extent.SAMPLE

    def mark_learned(self, learn: Learn) -> None:
        names = learned_names(learn)
        if learn is not True and "network" not in names:
            freeze(self.network)
        super().mark_learned(learn if isinstance(learn, bool) else [name for name in names if name != "network"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: object) -> None:
        self.take_choices(state, prefix)
        # The layer that was stored may have had a `sigma` where this one has none, or the reverse.
        stored = state.get(f"{prefix}sigma_start")
        if stored is not None and "sigma" not in self.declared:
            self.declare("sigma", stored.detach().to(self.weight.device), NON_NEGATIVE, self.sigma_extent)
        for name in ("sigma_start", "sigma_shift") if stored is None and "sigma" in self.declared else ():
            state[prefix + name] = getattr(self, name)
        super()._load_from_state_dict(state, prefix, *arguments)
