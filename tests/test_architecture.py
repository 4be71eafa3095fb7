import ast
from pathlib import Path

import keplink_jax as kl

PACKAGE = Path(kl.__file__).parent
# A layer may import from itself and from those listed.
BASE = {"errors", "rows", "files"}
ALLOWED = {
    "kernels": set(),
    "astrometry": BASE | {"kernels"},
    "io": BASE | {"kernels", "astrometry"},
    "search": BASE | {"kernels", "astrometry"},
}


def test_imports_point_one_way():
    edges = set()
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("keplink_jax"):
                edges |= {(layer, f"{node.module}.{name.name}".split(".")[1]) for name in node.names}
    assert ("search", "kernels") in edges
    assert {(a, b) for a, b in edges if a in ALLOWED and b != a and b not in ALLOWED[a]} == set()
    assert {a for a, b in edges if b == "cli"} == {"cli", "__main__"}


def test_every_public_name_is_in_the_manual():
    manual = (PACKAGE.parent / "docs" / "python.md").read_text()
    assert [name for name in kl.__all__ if f"`{name}" not in manual] == []
