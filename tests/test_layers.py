"""Imports point one way. docs/architecture.md says what each layer is for."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import gpuproj

PACKAGE = Path(gpuproj.__file__).parent
ENTRY_POINTS = {"__init__", "paper", "plot", "torch"}
ENTRY_POINTS |= {"_project", "_cones", "_monotone", "_nnls", "_lsq", "_qp", "_isotonic", "_ridge"}
# A module may import its own layer and those after it. The last holds the public types that pickles name.
LAYERS = [
    {"__main__", "_cli"},
    {"_check"},
    {"_bench"},
    ENTRY_POINTS,
    {"inputs"},
    {"engine"},
    {"methods"},
    {"problem"},
    {"operators"},
    {"backends"},
    {"_results", "_errors"},
]
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def module_named(name):
    inner = name.removeprefix("gpuproj").removeprefix(".")
    return next((found for found in (inner, f"{inner}.__init__".lstrip(".")) if found in MODULES), None)


def imports(module):
    """Return our modules that this one imports, even inside a function or only for its annotations."""
    package, found = f"gpuproj.{module}".rpartition(".")[0], set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found |= {module_named(alias.name) for alias in node.names if alias.name.startswith("gpuproj")}
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            if source.startswith("gpuproj"):
                found |= {module_named(f"{source}.{alias.name}") or module_named(source) for alias in node.names}
    return found


def depth(module):
    (found,) = [i for i, layer in enumerate(LAYERS) if module.partition(".")[0] in layer]
    return found


def test_only_entry_points_and_layers_lie_at_the_top():
    assert {module.partition(".")[0] for module in MODULES} == set().union(*LAYERS)


def test_a_layer_imports_only_those_below_it():
    assert {"inputs.lazy", "backends.__init__"} <= imports("_cones")
    assert [(module, used) for module in MODULES for used in imports(module) if depth(used) < depth(module)] == []


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter({module: imports(module) for module in MODULES}).prepare()
