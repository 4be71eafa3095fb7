"""Every example in the README and docs."""

import importlib
import inspect
import json
import re
import shlex
import subprocess

import pytest
from places import CLONE

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.cli.parser import build_parser

PAGES = [CLONE / "README.md", *sorted((CLONE / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and keplink and echo lines. `.ci/run` covers the other shell lines."""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            yield language, block
        elif language == "sh":
            yield from re.findall(r"(?m)^(keplink|echo) (.*)", block)


@pytest.mark.slow
def test_examples_run_in_order_in_one_folder(keplink, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    manual = (CLONE / "README.md").read_text().partition("## Manual")[2]
    pages = [CLONE / name for name in ("README.md", *re.findall(r"\((docs/[\w-]+\.md)\)", manual))]
    assert sorted(pages) == sorted(PAGES)
    for page in pages:
        namespace = {}
        for kind, text in examples(page):
            if kind == "python":
                exec(text, namespace)
            elif kind == "echo":
                subprocess.run(f"echo {text}", shell=True, check=True)
            else:
                printed = keplink(*shlex.split(text, comments=True))
                assert any(printed)
                assert "warning:" not in printed.err, text
    sent = json.loads((tmp_path / "results" / "mpc_identifications_001.json").read_text())["links"]
    named = {name for link in sent.values() for name, _, _ in link["trksubs"]}
    assert len(sent) > 40
    assert named <= set(kl.read_observations("new.psv").tracklets)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_gates_in_the_manual_are_those_in_the_code():
    page = (CLONE / "docs" / "method.md").read_text()
    rows = re.findall(
        r"^\|.*\| (-?[\d.]+) \| `(\w+)/thresholds.py` \| `(.+)` \|$", page, re.MULTILINE
    )
    assert len(rows) >= 12
    for value, folder, expression in rows:
        thresholds = importlib.import_module(f"keplink_jax.{folder}.thresholds")
        assert eval(expression, vars(thresholds)) == float(value), expression


def test_every_path_in_the_map_of_the_code_exists():
    page = (CLONE / "docs" / "contributing.md").read_text()
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", page))
    assert len(paths) > 30
    assert [
        path
        for path in paths
        if not any(CLONE.glob(f"[ktb]*/**/{path}")) and not (CLONE / path).exists()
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
    assert f"`{name}" in (CLONE / "docs" / "python.md").read_text()
    assert ">>>" in item.__doc__
    if callable(item) and not inspect.isclass(item):
        described = item.__doc__.partition("Args:")[2].partition("Returns:")[0]
        assert [
            own
            for own in inspect.signature(item).parameters
            if not re.search(rf"\b{own}[,:]", described)
        ] == []


def test_every_command_is_documented_and_its_help_has_an_example_that_parses(capsys):
    manual = (CLONE / "docs" / "commands.md").read_text()
    for command in re.findall(r"^    (\w+)", build_parser().format_help(), re.MULTILINE):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        text = capsys.readouterr().out
        assert (
            build_parser().parse_args(shlex.split(text.split("example:")[1])[1:]).command == command
        )
        assert {word for word in re.findall(r"--[a-z][\w-]+", text) if word not in manual} == set()
