"""What a release offered stays. A later one may add to it, but not take away or reorder."""

import json

import pytest
from places import STORED
from surface import command_surface, output_surface, python_surface

RELEASES = sorted((STORED / "surface").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def positional(parameters):
    return [parameter for parameter in parameters if not parameter["keyword_only"]]


def test_names_arguments_and_fields(released):
    now = python_surface()
    assert set(released["names"]) <= set(now["names"])
    assert released["statuses"].items() <= now["statuses"].items()
    for name, fields in released["records"].items():
        # A named tuple may be unpacked, so it cannot even grow.
        assert now["records"][name] == fields, name
    for name, old in released["functions"].items():
        new = now["functions"][name]
        assert positional(new)[: len(positional(old))] == positional(old), name
        assert all(parameter in new for parameter in old), name
        assert all(parameter in old or parameter["default"] for parameter in new), name


def test_commands_and_flags(released):
    now = command_surface()
    for name, old in released["options"].items():
        assert set(old["choices"]) <= set(now[name]["choices"]), name
        assert now[name] | {"choices": old["choices"]} == old, name
    commands = {name.split()[0] for name in released["options"]}
    added = [name for name in now.keys() - released["options"] if name.split()[0] in commands]
    assert [name for name in added if now[name]["required"]] == []


def test_files_columns_and_keys(released, tmp_path):
    now = output_surface(tmp_path)
    assert set(released["files"]) <= set(now["files"])
    for name, columns in released["columns"].items():
        assert now["columns"][name][: len(columns)] == columns, name
    for name, keys in released["keys"].items():
        assert set(keys) <= set(now["keys"][name]), name
