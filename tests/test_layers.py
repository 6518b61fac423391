"""The shape of the package: which layer may import which, and what one may ask of another."""

import ast
import functools
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "rvjax"
MODELS = {"_core", "_filters", "priors", "models"}
STRATEGIES = MODELS | {"_pilot", "samplers", "scores"}
ALLOWED = {
    "_core": set(),
    "_storage": {"_core", "_filters"},
    "priors": {"_core"},
    "_inputs": {"_core"},
    "_filters": {"_core"},
    "_networks": {"_core", "_inputs"},
    "datasets": {"_core", "_networks"},
    "terms": {"_networks"},
    "models": MODELS | {"_inputs", "_networks", "datasets"},
    "_pilot": MODELS,
    "samplers": MODELS | {"_pilot"},
    "scores": MODELS | {"_pilot"},
    "_pooling": STRATEGIES | {"_planning"},
    "_planning": STRATEGIES,
    "_controls": {"_core"},
    "_result": {"_core", "_controls"},
    "_inference": STRATEGIES | {"_planning", "_pooling", "_controls", "_result", "_storage"},
    "summaries": {"_core", "_controls", "_result", "_pooling", "models", "priors"},
    "adapters": {"_core", "_controls", "_result", "_pooling", "models"},
    "networks": MODELS | {"_networks", "_pilot", "_planning"},
    "plots": {"_core", "_inputs", "_result", "_inference", "latent", "models", "networks", "summaries"},
    "_self_check": MODELS | {"datasets", "estimate", "samplers"},
    "_released": STRATEGIES | {"_result", "_planning", "_inference", "_storage"},
    "latent": MODELS | {"_inputs", "_inference"},
}
FAMILIES = ("_ergm", "_items", "_lattice", "_sde", "_series", "_state_space")
NAMED_TUPLE_MEMBERS = {"_replace", "_asdict", "_fields"}


@functools.cache
def modules(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    return {file.relative_to(PACKAGE).as_posix(): list(ast.walk(ast.parse(file.read_text("utf-8")))) for file in files}


def imports(nodes):
    named = [
        f"{node.module}.{alias.name}" for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
    ]
    whole = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return {name for name in named + whole if name.startswith("rvjax.")}


def defined(nodes):
    """The names of functions, classes, variables and attributes."""
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    names = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    return names | {getattr(node, "attr", getattr(node, "id", "")) for node in stored}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_MEMBERS


def test_every_module_is_in_a_layer():
    found = {path.name.removesuffix(".py") for path in PACKAGE.iterdir() if not path.name.startswith("__")}
    assert found - {"py.typed"} == set(ALLOWED)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_run_one_way(layer):
    used = {(file, name) for file, nodes in modules(layer).items() for name in imports(nodes)}
    assert {(file, name) for file, name in used if name.split(".")[1] not in ALLOWED[layer] | {layer}} == set()


def test_no_imports_run_in_a_circle():
    """Those inside functions and for type checking count too."""
    files = {file: nodes for layer in ALLOWED for file, nodes in modules(layer).items()}
    named = {"rvjax." + file[:-3].removesuffix("/__init__").replace("/", "."): nodes for file, nodes in files.items()}
    graph = {
        module: {name if name in named else name.rpartition(".")[0] for name in imports(nodes)} - {module}
        for module, nodes in named.items()
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("rvjax.samplers._base") < order.index("rvjax._inference.estimate")


def test_the_driver_knows_no_one_sampler():
    used = {
        name.split(".")[2]
        for nodes in modules("_inference").values()
        for name in imports(nodes)
        if ".samplers." in name
    }
    assert used <= {"_base", "_chains", "_start", "_stored", "_transition", "_warm_up"}


@pytest.mark.parametrize("layer", ["_pilot", "samplers", "scores", "_pooling", "_planning", "_inference"])
def test_the_machinery_knows_no_one_family_of_models(layer):
    used = {name for nodes in modules(layer).values() for name in imports(nodes)}
    assert [name for name in used if name.startswith("rvjax.models.") and name.split(".")[2] in FAMILIES] == []


@pytest.mark.parametrize("layer", ALLOWED)
def test_no_layer_reaches_into_anothers_underscore_members(layer):
    own = set().union(*map(defined, modules(layer).values()))
    others = set().union(*(defined(nodes) for other in set(ALLOWED) - {layer} for nodes in modules(other).values()))
    for file, nodes in modules(layer).items():
        members = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        imported = {name.rpartition(".")[2] for name in imports(nodes) if name.split(".")[1] != layer}
        assert set(filter(is_private, imported | (members & others - own))) == set(), file


def test_only_the_doors_ask_whether_values_are_traced():
    """A door takes a caller's values: it checks those that are known, or chooses between the pure core and the host."""
    asking = {
        file
        for layer in set(ALLOWED) - {"_core"}
        for file, nodes in modules(layer).items()
        if {"rvjax._core.pytree.is_traced", "rvjax._core.pytree.is_staging"} & imports(nodes)
    }
    assert asking == {
        "_inference/stages.py",
        "_inference/kernel.py",
        "_result/reduce.py",
        "_result/inputs.py",
        "_result/estimate.py",
        "adapters/_blackjax_output.py",
        "adapters/_edges.py",
        "priors.py",
        "latent/_drawing.py",
        "latent/_draws.py",
        "models/_base.py",
        "models/_composite/program.py",
        "models/_state_space/state_space.py",
    }


def looked_up_by_text(nodes, attribute):
    """The lines that index, search or `get` from something of this name with a string."""
    for node in nodes:
        if isinstance(node, ast.Subscript):
            owner, key = node.value, node.slice
        elif isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.In | ast.NotIn):
            owner, key = node.comparators[0], node.left
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("get", "pop") and node.args:
            owner, key = node.func.value, node.args[0]
        else:
            continue
        is_text = isinstance(key, ast.JoinedStr) or isinstance(getattr(key, "value", None), str)
        if is_text and getattr(owner, "attr", getattr(owner, "id", "")) == attribute:
            yield node.lineno


def test_only_wording_looks_up_details_or_context_by_name():
    """Other code reads a result's details through `rvjax._core.reports`, and decides by typed fields."""
    files = {file: nodes for layer in ALLOWED for file, nodes in modules(layer).items()}
    for attribute, allowed in {"details": {"_result/display.py"}, "context": {"_core/advice.py"}}.items():
        assert {file for file, nodes in files.items() if any(looked_up_by_text(nodes, attribute))} == allowed


@pytest.mark.parametrize("code", ['r.details["a"]', 'details.get("a", 0)', '"a" not in r.details', 'details[f"{a}_b"]'])
def test_a_look_up_by_name_is_noticed(code):
    assert any(looked_up_by_text(ast.walk(ast.parse(code)), "details"))
