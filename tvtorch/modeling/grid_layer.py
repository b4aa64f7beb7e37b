"""The options of derivative-based layers: the grid, and which entries share a norm."""

from collections.abc import Mapping
from typing import Unpack, get_args

from torch import Tensor
from torch.nn import functional

from .._utils.checks import choice
from .._utils.parameters import Extent
from ..operators.stencil import Grid
from ..prox.penalties import Norm
from .call import Call
from .layer import Layer
from .options import Boundary, Channels, Dimensions, Fixed, FixedSpacing, NormKind, Options

_DEFAULTS = {"boundary": "reflect", "norm": "isotropic", "spatial_dims": 2, "spacing": 1.0}


class GridLayer(Layer):
    """A layer whose regulariser is made of derivatives.

    Attributes:
        grid: the sampling grid, which builds stencils such as `grid.hessian()`.
        gradient: the stencil of forward differences on it.
        fixed_options: those that the model supports only at their defaults.
        has_local_regularizer: whether `weight` multiplies all of it, and no term reaches beyond a pixel's neighbours.
        takes_free_boundary: whether its solvers honour `boundary="free"`.
    """

    fixed_options: tuple[str, ...] = ()
    has_local_regularizer = False
    takes_free_boundary = False

    def __init__(
        self,
        *,
        boundary: Fixed[Boundary] = "reflect",
        norm: NormKind = "isotropic",
        channels: Channels = "independent",
        spatial_dims: Fixed[Dimensions] = 2,
        spacing: FixedSpacing = 1.0,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.boundary = boundary
        self.grid = Grid.checked(spatial_dims, boundary, spacing)
        self.spatial_dims, _, self.spacing = self.grid
        self.norm = norm
        self.channels = channels
        self.gradient = self.grid.gradient()

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {"boundary": cls.boundaries(), **{name: (_DEFAULTS[name],) for name in cls.fixed_options}}

    def apply_options(self) -> None:
        # One layer may fix more options than its class does.
        for name in self.fixed_options:
            if not self.described_options[name].is_default(getattr(self, name)):
                choice(name, getattr(self, name), (_DEFAULTS[name],))
        super().apply_options()

    @classmethod
    def boundaries(cls) -> tuple[str, ...]:
        return tuple(name for name in get_args(Boundary) if name != "free" or cls.takes_free_boundary)

    @property
    def norm_axes(self) -> tuple[int, ...]:
        """The axes of a field (B, C, K, ...) that share a norm."""
        return (1,) * (self.channels == "coupled") + (2,) * (self.norm == "isotropic")

    def checked_field(self, value: Tensor, components: int) -> Tensor:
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

    def norm_penalty(self, radius: Tensor, components: int = 1) -> Norm:
        """The norm that the layer's options ask for, weighted by a `call.field`, which may have `components` maps."""
        return Norm(self.checked_field(radius, components), self.norm_axes)

    def objective_where_known(self, call: Call, image: Tensor, known: Tensor) -> Tensor:
        """The weight is zero wherever a pixel or one of its neighbours is not known."""
        slot = self.parameter_slots().get("weight")
        if slot is None or slot.declaration.extent < Extent.PIXEL or not self.has_local_regularizer:
            return super().objective_where_known(call, image, known)
        is_hole = (~known.all(1, keepdim=True)).to(image.real.dtype)
        is_near = (functional.max_pool1d, functional.max_pool2d, functional.max_pool3d)[self.spatial_dims - 1]
        clear = 1 - is_near(is_hole, 3, 1, 1)
        weight = call["weight"]
        call.values["weight"] = weight * (clear[:, :, None] if weight.ndim > clear.ndim else clear)
        return self.objective(call, image, None)
