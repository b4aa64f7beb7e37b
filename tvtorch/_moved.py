"""The tables of released module paths and attributes that have moved. Pickles name both."""

import importlib
import os
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Noted here, since this is the one module that `import tvtorch` always loads.
FIRST_PROCESS = os.getpid()

MOVED = {
    "tvtorch._parameters": "tvtorch._utils.parameters",
    "tvtorch.denoiser": "tvtorch.restore.denoiser",
    "tvtorch.layers.base": "tvtorch.modeling.layer",
    "tvtorch.layers.convex": "tvtorch.modeling.convex_layer",
    "tvtorch.layers.geometry": "tvtorch.modeling.grid_layer",
    "tvtorch.inference.denoiser": "tvtorch.restore.denoiser",
    "tvtorch.inference.learned": "tvtorch.layers.map_denoiser",
    "tvtorch.inference.learned.map_denoiser": "tvtorch.layers.map_denoiser",
    "tvtorch.inference.map_denoiser": "tvtorch.layers.map_denoiser",
    "tvtorch.layers.restorer.network": "tvtorch.learned.prior",
    "tvtorch.layers.unet": "tvtorch.learned.unet",
    # Records that functions return, and public functions that a stored module may hold.
    "tvtorch.tiling": "tvtorch.restore.run.tiled",
    "tvtorch.inference.arrays": "tvtorch.restore.functions",
    "tvtorch.inference.noise": "tvtorch.restore.measure.noise",
    "tvtorch.inference.noise.model": "tvtorch.restore.measure.noise",
    "tvtorch.inference.risk": "tvtorch.learning.risk",
    "tvtorch.inference.restore.risk": "tvtorch.learning.risk",
    "tvtorch.inference.tiling": "tvtorch.restore.run.tiled",
    "tvtorch.inference.tiling.blending": "tvtorch.restore.run.tiled",
    "tvtorch.tasks.adapter": "tvtorch.restore.adapter",
    "tvtorch.tasks.functions": "tvtorch.restore.functions",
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

# By the class that defines them: attributes that were private in 0.1, and their names now.
_RENAMED = {
    "Parametrised": {"_declared": "declared"},
    "Layer": {
        "_directions": "directions",
        "_has_minimiser": "has_minimiser",
        "_inputs": "call_inputs",
        "_precision": "least_precision",
        "_takes_complex": "takes_complex",
        "_takes_operator": "takes_operator",
    },
    "GridLayer": {"_fixed_options": "fixed_options", "_gradient": "gradient", "_grid": "grid"},
    "ConvexLayer": {"_unknowns": "unknowns", "_uses_penalty": "uses_penalty"},
    "LevelSetLayer": {"_level_sets": "level_set_count"},
    "Operator": {
        "_boundary": "basis_boundary",
        "_data_stiffness": "data_stiffness",
        "_is_diagonal": "is_diagonal_in_basis",
    },
    "Derivative": {"_stencil": "stencil"},
}


def renamed(kind: type, state: dict[str, object]) -> dict[str, Any]:
    """A pickled object's attributes under today's names."""
    names = {old: new for base in kind.__mro__ for old, new in _RENAMED.get(base.__name__, {}).items()}
    if not kind.__module__.startswith("tvtorch."):
        # A user's subclass may have private attributes of its own under these names, so it keeps both.
        return {new: state[old] for old, new in names.items() if old in state and new not in state} | state
    return {names.get(name, name): value for name, value in state.items()}


class _Redirect(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, self, is_package=is_package) if name in MOVED or is_package else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in MOVED:
            return
        target = importlib.import_module(MOVED[module.__name__])
        if hasattr(module, "__path__"):
            # It stays a package, so that the old paths below it can be imported.
            vars(module).update({name: value for name, value in vars(target).items() if not name.startswith("__")})
        else:
            # An import returns whatever it finds in `sys.modules` afterwards.
            sys.modules[module.__name__] = target


def install() -> None:
    sys.meta_path.append(_Redirect())
