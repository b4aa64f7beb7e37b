"""Total variation on a graph of similar patches."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from torch import Tensor

from ..modeling import NON_NEGATIVE, Call, ConvexLayer, ConvexOptions, Extent, StencilTerm, Term, Value
from ..modeling.call import full_precision
from ..modeling.options import NonNegative
from ..operators.graph import Graph
from ..operators.padding import trimmed
from .patch_sizes import ChoosesPatchSize
from .similarity import Similarity


class NonlocalTV(ChoosesPatchSize, ConvexLayer):
    """Nonlocal total variation (Gilboa and Osher, 2008), for images with repeating texture.

    Minimises `Σₓ weight·√(Σᵧ w(x, y)·(u(y) − u(x))²) + ½‖Au − f‖²`, where `y` runs over the neighbours of `x`:
    the pixels in its search window whose patches are closest. `w = exp(−d / h²)`, and `d` is the weighted
    mean squared difference of two patches, which are mirrored at the border. The graph is not symmetrised.
    Independent channels each get their own graph, and coupled ones share one. 2-D only.

    Calls take `guide=`, an image to compare patches on instead of the input (or, with an operator, its first
    guess), or `graph=` from `layer.graph`. Gradients reach the guide through the weights; the choice of
    neighbours is discrete.

    Args:
        weight: a number, one per sample, or a map. Learnable.
        h: the patch difference at which weights fade; about 1.8 times the noise level. By default 0.18, and with an
            operator `1.7·√weight` within 0.03 and 0.18, unless it is learned. Learnable.
        patch_size: the odd side of a patch. Several sizes are blended by a softmax of their windows, which
            `learn=["patch_size"]` trains. `layer.patch_size` reads the leading one.
        patch_sigma: the deviation of the Gaussian window on a patch, or `None` for a box. Learnable.
        search_size: the odd side of the search window.
        neighbors: how many pixels each pixel is linked to.
        adjacent: whether to link the four adjacent pixels as well.
        prefilter: if positive, patches are compared on the result of `TV` at this multiple of `weight`.
        **options: see `ConvexOptions`.

    Examples:
        >>> layer, x = NonlocalTV(weight=0.05), torch.rand(1, 1, 16, 16)
        >>> torch.allclose(layer(x, graph=layer.graph(x)), layer(x))
        True
    """

    depths = {"fista": 50, "chambolle-pock": 100, "admm": 200}
    fixed_options = ("boundary", "spatial_dims", "spacing")
    call_inputs = ("guide", "graph")

    def __init__(
        self,
        weight: Value = 0.045,
        h: Value | None = None,
        patch_size: int | Sequence[int] = 9,
        patch_sigma: Value | None = 3.0,
        search_size: int = 11,
        neighbors: int = 10,
        adjacent: bool = False,
        *,
        prefilter: NonNegative = 0.0,
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(**options)
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.similarity = Similarity(h, patch_size, patch_sigma, search_size, neighbors, adjacent)
        self.prefilter = prefilter

    @property
    def patch_sizes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.similarity.patch_sizes

    def _with_guide(self, call: Call) -> Call:
        """The call with the guide that `prefilter` asks for, unless it has brought its own."""
        if not self.prefilter or call.inputs["guide"] is not None or call.inputs["graph"] is not None:
            return call
        norm = self.norm_penalty(self.prefilter * call.field("weight"))
        guide = trimmed(self.rough_minimiser(call, [StencilTerm(self.gradient, norm)]), call.margins)
        return replace(call, inputs=call.inputs | {"guide": guide, "is_own_guide": True})

    def graph(self, image: Tensor, **parameters: object) -> Graph:
        """The graph of `image`, to reuse as `graph=`. Keywords override parameters such as `h`."""
        with full_precision(image):
            return self.similarity.build(self, self._with_guide(self.bind(image, None, parameters)))

    def terms(self, call: Call) -> list[Term]:
        return [self.similarity.term(self, self._with_guide(call))]
