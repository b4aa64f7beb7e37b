"""The options of derivative-based layers: the grid, and which entries share a norm."""

from torch import Tensor

from .._utils.checks import choice
from ..operators.stencil import Grid
from ..prox.penalties import Norm
from .layer import Layer
from .options import GridOptions


class GridLayer(Layer):
    # Options that the model supports only at their defaults.
    _fixed_options: tuple[str, ...] = ()

    def __init__(self, options: GridOptions) -> None:
        """Removes the grid's options from `options`; `_configure` takes the rest."""
        super().__init__()
        for key, default in {
            "boundary": "reflect",
            "spatial_dims": 2,
            "spacing": 1.0,
            "norm": "isotropic",
        }.items():
            if key in self._fixed_options:
                choice(key, options.get(key, default), (default,))
        self._grid = Grid.checked(
            options.pop("spatial_dims", 2), options.pop("boundary", "reflect"), options.pop("spacing", 1.0)
        )
        self.spatial_dims, self.boundary, self.spacing = self._grid
        self.norm = choice("norm", options.pop("norm", "isotropic"), ("isotropic", "anisotropic"))
        self.channels = choice("channels", options.pop("channels", "independent"), ("independent", "coupled"))
        self._gradient = self._grid.gradient()

    @property
    def _axes(self) -> tuple[int, ...]:
        """The axes of a field (B, C, K, ...) that share a norm."""
        return (1,) * (self.channels == "coupled") + (2,) * (self.norm == "isotropic")

    def _checked_field(self, value: Tensor, components: int) -> Tensor:
        """`value`, if it is constant over the entries that share a norm."""
        if self.channels == "coupled" and value.shape[1] > 1:
            raise ValueError(
                f"channels='coupled' puts all channels under one norm, but a parameter has {value.shape[1]} "
                "channels; give it one, or use channels='independent'"
            )
        if value.shape[2] != 1 and (self.norm == "isotropic" or value.shape[2] != components):
            raise ValueError(
                f"the weight has {value.shape[2]} directions; one per direction needs norm='anisotropic' "
                f"and {components} of them"
            )
        return value

    def _norm(self, radius: Tensor, components: int = 1) -> Norm:
        return Norm(self._checked_field(radius, components), self._axes)

    def extra_repr(self) -> str:
        defaults = {
            "boundary": "reflect",
            "norm": "isotropic",
            "channels": "independent",
            "spacing": (1.0,) * self.spatial_dims,
        }
        changed = [
            f"{key}={getattr(self, key)!r}" for key, default in defaults.items() if getattr(self, key) != default
        ]
        return ", ".join([super().extra_repr(), *changed])
