"""Every example in the README and docs, and the notebooks."""

import importlib
import inspect
import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and the keplink lines of shell blocks. `.ci/run` covers the others."""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            yield block
        elif language == "sh":
            yield from (
                shlex.split(line, comments=True)[1:]
                for line in block.splitlines()
                if line.startswith("keplink ")
            )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name
)
def test_examples_run(page, keplink, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {}
    for example in examples(page):
        if isinstance(example, str):
            exec(example, namespace)
        else:
            assert any(keplink(*example))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^):#]+)[#)]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gates_in_the_manual_are_those_in_the_code():
    page = (ROOT / "docs" / "method.md").read_text()
    rows = re.findall(
        r"^\|.*\| (-?[\d.]+) \| `(\w+)/thresholds.py` \| `(.+)` \|$", page, re.MULTILINE
    )
    assert len(rows) >= 12
    for value, folder, expression in rows:
        thresholds = importlib.import_module(f"keplink_jax.{folder}.thresholds")
        assert eval(expression, vars(thresholds)) == float(value), expression


def test_every_path_in_the_map_of_the_code_exists():
    page = (ROOT / "docs" / "contributing.md").read_text()
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", page))
    assert len(paths) > 30
    assert [
        path
        for path in paths
        if not any(ROOT.glob(f"[ktb]*/**/{path}")) and not (ROOT / path).exists()
    ] == []


def test_the_guide_to_the_paper_names_what_its_files_define():
    from keplink_jax.kernels import gronchi

    rows = [line for line in gronchi.__doc__.splitlines() if line.startswith("    ")][1:]
    assert len(rows) > 12
    for row in rows:
        if file := re.search(r"(\w+)\.py", row):
            module = importlib.import_module(f"{gronchi.__name__}.{file[1]}")
        for name in re.split(" {2,}", row)[-1].split(", "):
            assert getattr(module, name).__module__ == module.__name__, row


@pytest.mark.parametrize("name", kl.__all__)
def test_every_public_name_is_in_the_manual_and_has_an_example(name):
    item = getattr(kl, name)
    assert f"`{name}" in (ROOT / "docs" / "python.md").read_text()
    assert ">>>" in item.__doc__
    if callable(item) and not inspect.isclass(item):
        described = item.__doc__.partition("Args:")[2].partition("Returns:")[0]
        assert [
            own
            for own in inspect.signature(item).parameters
            if not re.search(rf"\b{own}[,:]", described)
        ] == []


def test_every_command_is_documented_and_its_help_has_an_example_that_parses(capsys):
    manual = (ROOT / "docs" / "commands.md").read_text()
    for command in re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        text = capsys.readouterr().out
        assert (
            build_parser().parse_args(shlex.split(text.split("example:")[1])[1:]).command == command
        )
        assert {word for word in re.findall(r"--[a-z][\w-]+", text) if word not in manual} == set()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1_the_paper", r"keplink: \[ *2\.644"),
        ("2_batch_run", '"purity": 1.0'),
        ("3_differentiable_fitting", r"G96 is (1[5-9]|2[0-4])\."),
    ],
)
def test_notebooks_run(name, expected, tmp_path, monkeypatch):
    import jax

    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    notebook = nbformat.read(ROOT / "colab" / f"{name}.ipynb", 4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert re.search(
        expected,
        "".join(out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", ())),
    )
