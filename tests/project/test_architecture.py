"""The rules that docs/contributing.md gives for the tree."""

import ast
from collections import Counter
from pathlib import Path

from places import CLONE

import keplink_jax as kl

PACKAGE = Path(kl.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}
# Each may import from itself and from those before it. The public names are those of "__init__".
LAYERS = [
    *("kernels", "runtime", "astrometry", "io", "data", "orbits", "known", "search"),
    *("simulation", "api", "__init__", "cli", "__main__"),
]
KERNEL_LAYERS = ["top", "numerics", "lists", "dynamics", "gronchi", "fits", "stages"]
MOST_FILES_IN_A_FOLDER = 20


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
        (a, b) for a, b in edges if rank(b[0], LAYERS, "__init__") > rank(a[0], LAYERS, "__init__")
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


def nodes_of(kind):
    return [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_two_classes_share_a_name():
    uses = Counter(node.name.lstrip("_") for node in nodes_of(ast.ClassDef))
    assert len(uses) > 100
    assert [name for name, count in uses.items() if count > 1] == []


def test_no_function_rebinds_a_global_or_imports_the_insides_of_jax():
    assert nodes_of(ast.Global) == []
    statements = map(ast.unparse, nodes_of(ast.Import | ast.ImportFrom))
    assert [statement for statement in statements if "_src" in statement] == []


def test_no_folder_is_a_long_flat_list():
    files = (path for top in (PACKAGE, CLONE / "tests") for path in top.rglob("*.py"))
    ((folder, count),) = Counter(path.parent for path in files).most_common(1)
    assert count <= MOST_FILES_IN_A_FOLDER, folder
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
