"""The package's shape: imports run one way, and no module reads another's private names."""

import ast
import collections
import graphlib
import importlib.util

import pytest
from helpers import ROOT

import tvtorch

# Each may import only from those before it.
ORDER = [
    "_moved",
    "_utils",
    "solution",
    "potentials",
    "metrics",
    "prox",
    "operators",
    "linalg",
    "problems",
    "engine",
    "backends",
    "solvers",
    "modeling",
    "learned",
    "layers",
    "filters",
    "losses",
    "learning",
    "io",
    "plot",
    "restore",
    "_api",
    "selfcheck",
    "cli",
    "__main__",
]
# Parts of Python's and torch's own interfaces that begin with an underscore.
FOREIGN = {"_replace", "_fields", "_asdict", "_modules", "_parameters", "_buffers", "_apply", "_load_from_state_dict"}
# Those of torch's insides are confined to one module.
CONFINED = {"tvtorch._utils.internals": {"_C", "_dynamo", "_functorch", "_getframe"}}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "tvtorch").rglob("*.py"))
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in PATHS.items()}


def imports(name):
    """Each (module, imported name) that a module takes from the package, also inside functions."""
    package = name if PATHS[name].name == "__init__.py" else name.rpartition(".")[0]
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names if alias.name in PATHS)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names if source in PATHS else ():
                submodule = f"{source}.{alias.name}"
                yield (submodule, None) if submodule in PATHS else (source, alias.name)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_imports_run_one_way():
    for name in set(PATHS) - {"tvtorch"}:
        allowed = ORDER[: ORDER.index(name.split(".")[1]) + 1]
        for source, imported in imports(name):
            assert imported == "__version__" or source.split(".")[1] in allowed, f"{name} imports {source}"


def test_no_modules_import_each_other():
    graph = {name: {source for source, imported in imports(name) if imported != "__version__"} for name in PATHS}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(PATHS)


@pytest.mark.parametrize("name", PATHS)
def test_a_module_reads_only_its_own_private_names(name):
    assert not [imported for _, imported in imports(name) if imported and is_private(imported)]
    nodes = list(ast.walk(TREES[name]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stores = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    own |= {getattr(node, "attr", None) or getattr(node, "id", None) for node in stores}
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute) and is_private(node.attr)}
    assert read <= own | FOREIGN | CONFINED.get(name, set())


@pytest.mark.parametrize("name", ["tv", "higher_order", "filter_bank_tv", "nonlocal_tv"])
def test_convex_layers_take_their_parts_from_the_public_modules(name):
    internal = ("tvtorch.solvers", "tvtorch.engine", "tvtorch.backends", "tvtorch.problems", "tvtorch.prox")
    for source, imported in imports(f"tvtorch.layers.{name}"):
        assert not source.startswith(internal)
        assert source != "tvtorch.modeling" or imported in tvtorch.modeling.__all__


def test_no_two_classes_share_a_name():
    classes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    names = collections.Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in names.items() if count > 1]
