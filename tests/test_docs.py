"""The code in the README and the manual runs. The `python` blocks of a page share their names."""

import re
from pathlib import Path

import pytest

from benchmarks.pages import publish
from tests import nnx

ROOT = Path(__file__).parent.parent
PAGES = {
    page: re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def cases(page):
    """Every page runs in float32. The README, and a page with a mesh, also run in x64 on four devices."""
    text = "".join(PAGES[page])
    marks = [pytest.mark.versions] if "import nnx" in text else []
    yield pytest.param(page, id=page.name, marks=[pytest.mark.float32, *marks])
    if page.name == "README.md" or "mesh" in text:
        yield pytest.param(page, id=f"{page.name} on devices", marks=pytest.mark.devices)


@pytest.mark.quick(1)
@pytest.mark.lenient
@pytest.mark.parametrize("page", [case for page, blocks in PAGES.items() if blocks for case in cases(page)])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for number, block in enumerate(PAGES[page], 1):
        if "import nnx" in block:
            nnx.require()
        exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    assert any(getattr(value, "__name__", "").startswith("jaxprox") for value in names.values())


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_a_benchmark_writes_its_table_into_the_page_that_has_a_place_for_it(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("A\n<!-- table: one -->\nold\n<!-- end of the table -->\nB\n")
    for name in ("one", "two"):
        publish(tmp_path / "figures", name, "new\n")
    assert page.read_text() == "A\n<!-- table: one -->\n\nnew\n\n<!-- end of the table -->\nB\n"
    assert [file.name for file in (tmp_path / "figures").iterdir()] == ["two.md"]
