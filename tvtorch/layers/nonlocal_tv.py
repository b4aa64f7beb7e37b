"""Total variation on a graph of similar patches."""

from typing import Any, Unpack

from torch import Tensor

from ..modeling import NON_NEGATIVE, Call, ConvexLayer, ConvexOptions, Extent, Term, Value
from ..modeling.call import full_precision
from ..operators.graph import Graph
from .similarity import Similarity


class NonlocalTV(ConvexLayer):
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
        h: the patch difference at which weights fade; about 1.8 times the noise level. Learnable.
        patch_size: the odd side of a patch.
        patch_sigma: the deviation of the Gaussian window on a patch, or `None` for a box. Learnable.
        search_size: the odd side of the search window.
        neighbors: how many pixels each pixel is linked to.
        adjacent: whether to link the four adjacent pixels as well.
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
        h: Value = 0.18,
        patch_size: int = 9,
        patch_sigma: Value | None = 3.0,
        search_size: int = 11,
        neighbors: int = 10,
        adjacent: bool = False,
        **options: Unpack[ConvexOptions],
    ) -> None:
        super().__init__(**options)
        self.declare("weight", weight, NON_NEGATIVE, Extent.PIXEL)
        self.similarity = Similarity(h, patch_size, patch_sigma, search_size, neighbors, adjacent)

    def graph(self, image: Tensor, **parameters: Any) -> Graph:
        """The graph of `image`, to reuse as `graph=`. Keywords override `h` and `patch_sigma`."""
        with full_precision(image):
            return self.similarity.build(self, self.bind(image, None, parameters))

    def terms(self, call: Call) -> list[Term]:
        return [self.similarity.term(self, call)]
