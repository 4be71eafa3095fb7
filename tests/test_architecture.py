"""The rules that docs/contributing.md gives for the tree."""

import ast
from pathlib import Path

import keplink_jax as kl

PACKAGE = Path(kl.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
# Each may import from itself and from those before it. "jobs" are the files at the top.
LAYERS = [
    *("kernels", "errors", "runtime", "astrometry", "io", "tracking", "orbits", "search"),
    *("known", "simulation", "jobs", "cli", "__main__"),
]
KERNEL_LAYERS = ["top", "numerics", "dynamics", "gronchi", "fits", "stages"]


def imports():
    """(importer, imported), each as the parts of its name within the package."""
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            names = []
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, module
                names = [f"{node.module}.{name.name}" for name in node.names]
            elif isinstance(node, ast.Import):
                names = [name.name for name in node.names]
            for package, *imported in (name.split(".") for name in names):
                if package == "keplink_jax":
                    yield module, tuple(imported)


def rank(name, layers, otherwise):
    return layers.index(name if name in layers else otherwise)


def test_imports_point_one_way():
    edges = list(imports())
    assert len(edges) > 500
    assert [
        (a, b) for a, b in edges if rank(b[0], LAYERS, "jobs") > rank(a[0], LAYERS, "jobs")
    ] == []
    assert [
        (a, b)
        for a, b in edges
        if a[0] == "kernels" and rank(b[1], KERNEL_LAYERS, "top") > rank(a[1], KERNEL_LAYERS, "top")
    ] == []


def test_nothing_private_is_read_from_another_module():
    def is_private(name):
        of_named_tuples = name in ("_replace", "_make", "_fields", "_asdict")
        return name.startswith("_") and not name.startswith("__") and not of_named_tuples

    assert [(a, b) for a, b in imports() if is_private(b[-1])] == []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        assert {node.attr for node in attributes if is_private(node.attr)} <= own, module


def test_light_time_has_one_rule():
    users = {"/".join(module) for module, imported in imports() if imported[-1] == "LIGHT_SPEED"}
    assert users == {"kernels/dynamics/light_time", "kernels/dynamics/forces"}  # and relativity
