import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "rvjax"
ALLOWED = {
    "_core": set(),
    "priors": {"_core"},
    "_networks": {"_core"},
    "models": {"datasets", "_core", "_networks", "priors"},
    "samplers": {"_core", "models"},
    "scores": {"_core", "models"},
    "_controls": {"_core"},
    "_result": {"_core", "_controls"},
}


def test_imports_run_one_way():
    for layer, allowed in ALLOWED.items():
        files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
        nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
        imported = {
            f"{node.module}.{alias.name}" for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
        }
        assert files and {name.split(".")[1] for name in imported if name.startswith("rvjax.")} <= allowed | {layer}
