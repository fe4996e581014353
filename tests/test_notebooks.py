"""The notebooks and the demo. Running the notebooks is slow, so it takes `pytest -m notebooks`."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from PIL import Image

from notebooks.refresh import NOTEBOOKS, execute

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_all_notebooks_are_found():
    assert len(NOTEBOOKS) == 10


@each_notebook
def test_stored_outputs_are_complete_clean_and_small(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("assert " in cell.source for cell in cells)
    assert not any(cell.metadata for cell in notebook.cells)
    assert count_pictures(notebook) > 0
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"(^|\s)/\w+/|[A-Z]:\\|0x[0-9a-f]{6}", text), "a path or an address"
    assert path.stat().st_size < 200_000


@pytest.mark.notebooks
@each_notebook
def test_notebook_runs_and_draws(path):
    notebook = execute(path)
    assert count_pictures(notebook) == count_pictures(nbformat.read(path, 4))
    assert not [output.text for output in outputs(notebook) if "ConvergenceWarning" in output.get("text", "")]


@pytest.mark.notebooks
def test_demo_passes_its_check_and_saves_a_plot(tmp_path):
    demo = Path(__file__).parents[1] / "examples" / "demo.py"
    result = subprocess.run([sys.executable, demo], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0 and "Check passed" in result.stdout, result.stderr
    with Image.open(tmp_path / "convergence.png") as picture:
        assert picture.format == "PNG"
