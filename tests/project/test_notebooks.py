"""The notebooks, here and in a kernel like Colab's."""

import re
import shutil
import subprocess
import sys

import jax
import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient
from places import CLONE

pytestmark = pytest.mark.slow

PRINTS = {
    "1_the_paper": r"keplink: \[ *2\.644",
    "2_batch_run": '"purity": 1.0',
    "3_differentiable_fitting": r"(?s)is (1[5-9]|2[0-4])\.. s.*is 3\.0e-9.*MJD (\d+)\n.*MJD \2",
}
COLAB_PYTHON, COLAB_HAS = "python3.13", ("jax==0.7.2", "jaxlib==0.7.2", "numpy==2.1.3")


def cells_of(name):
    return nbformat.read(CLONE / "colab" / f"{name}.ipynb", 4).cells


def printed_by(cells, folder, python=sys.executable):
    manager, notebook = KernelManager(), nbformat.v4.new_notebook()
    manager.kernel_spec.argv[0], notebook.cells = str(python), cells
    client = NotebookClient(notebook, manager, timeout=900)
    client.execute(cwd=str(folder), cleanup_kc=True)
    return "".join(out.get("text", "") for cell in cells for out in cell.get("outputs", ()))


@pytest.mark.parametrize("name", PRINTS)
def test_each_runs(name, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir or "")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    assert re.search(PRINTS[name], printed_by(cells_of(name), tmp_path))


@pytest.mark.colab
def test_all_install_and_run_in_one_live_kernel_and_leave_colabs_versions(tmp_path):
    if not shutil.which(COLAB_PYTHON):
        pytest.skip(f"no {COLAB_PYTHON} on the path")
    python = tmp_path / "venv" / "bin" / "python"
    subprocess.check_call([COLAB_PYTHON, "-m", "venv", tmp_path / "venv"])
    subprocess.check_call([python, "-m", "pip", "install", "--quiet", "ipykernel", *COLAB_HAS])
    subprocess.check_call([python, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, CLONE])

    cells = [cell for name in PRINTS for cell in cells_of(name)]
    printed = printed_by([nbformat.v4.new_code_cell("import numpy"), *cells], tmp_path, python)
    assert [name for name, expected in PRINTS.items() if not re.search(expected, printed)] == []
    installed = subprocess.check_output([python, "-m", "pip", "freeze"], text=True).split()
    assert set(COLAB_HAS) <= set(installed)
