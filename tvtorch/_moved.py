"""The one table of released module paths that have moved. Pickles name them, so they stay importable."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "tvtorch._parameters": "tvtorch._utils.parameters",
    "tvtorch.denoiser": "tvtorch.inference.denoiser",
    "tvtorch.layers.base": "tvtorch.modeling.layer",
    "tvtorch.layers.convex": "tvtorch.modeling.convex_layer",
    "tvtorch.layers.geometry": "tvtorch.modeling.grid_layer",
    "tvtorch.tiling": "tvtorch.inference.tiling",
    # A stored `Solution` names its solver's state.
    "tvtorch.solvers.bregman": "tvtorch.solvers.convex.bregman",
    "tvtorch.solvers.chambolle_pock": "tvtorch.solvers.convex.chambolle_pock",
    "tvtorch.solvers.continuation": "tvtorch.solvers.nonconvex.continuation",
    "tvtorch.solvers.diffusion": "tvtorch.solvers.nonconvex.diffusion",
    "tvtorch.solvers.discrepancy": "tvtorch.solvers.smooth.augmented_lagrangian",
    "tvtorch.solvers.divergence": "tvtorch.solvers.convex.divergence",
    "tvtorch.solvers.fista": "tvtorch.solvers.convex.fista",
    "tvtorch.solvers.graduated": "tvtorch.solvers.nonconvex.graduated",
    "tvtorch.solvers.newton": "tvtorch.solvers.smooth.newton",
    "tvtorch.solvers.phase_field": "tvtorch.solvers.segmentation.phase_field",
    "tvtorch.solvers.projection": "tvtorch.solvers.convex.projection",
    "tvtorch.solvers.region_descent": "tvtorch.solvers.segmentation.region_descent",
    "tvtorch.solvers.reweighted": "tvtorch.solvers.nonconvex.reweighted",
    "tvtorch.solvers.two_phase": "tvtorch.solvers.segmentation.two_phase",
}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever it finds in `sys.modules` afterwards.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def install() -> None:
    sys.meta_path.append(_Redirect())
