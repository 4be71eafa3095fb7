"""Every example in the README and docs, and the notebooks."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from keplink_jax.cli.main import main
from keplink_jax.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and the keplink lines of shell blocks. `.ci/run` covers the lines that install and test."""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            yield block
        elif language == "sh":
            yield from (
                shlex.split(line, comments=True)[1:] for line in block.splitlines() if line.startswith("keplink ")
            )


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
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


def test_every_command_is_documented_and_its_help_has_an_example_that_parses(capsys):
    manual = (ROOT / "docs" / "commands.md").read_text()
    for command in re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        text = capsys.readouterr().out
        assert build_parser().parse_args(shlex.split(text.split("example:")[1])[1:]).command == command
        assert {word for word in re.findall(r"--[a-z][\w-]+", text) if word not in manual} == set()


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
        expected, "".join(out.get("text", "") for cell in notebook.cells for out in cell.get("outputs", ()))
    )
