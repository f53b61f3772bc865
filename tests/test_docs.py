"""Every `python` and `console` block of the README and the manual runs, in order, where `make demo` has run."""

import re
import shutil
from pathlib import Path

import pytest

from tests.manual import blocks, commands, run_commands, run_python
from tests.support import reference_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The real files that the manual tells a reader to bring. The README needs none.
BROUGHT = {
    "2023DW.obs": "astrometry/2023DW.obs",
    "CometEls.txt": "catalogs/CometEls.txt",
    "horizons.txt": "horizons/ceres_vectors_range.txt",
}


@pytest.fixture(scope="module")
def after_demo(tmp_path_factory, environment):
    folder = tmp_path_factory.mktemp("clone")
    recipe = re.search(
        r"^\t\$\(BIN\)/(jorbit demo.*)",
        (ROOT / "Makefile").read_text(encoding="utf-8"),
        re.MULTILINE,
    )
    run_commands([recipe[1]], folder, environment)
    return folder


@pytest.fixture
def folder_for(request, tmp_path):
    """Return a folder that holds the files that these examples name."""

    def folder_for(page, examples):
        text = "\n".join(examples)
        if page.name == "README.md" or "demo/" in text:
            shutil.copytree(request.getfixturevalue("after_demo"), tmp_path, dirs_exist_ok=True)
        for name, source in BROUGHT.items():
            if page.name != "README.md" and re.search(rf"(?<![\w/]){re.escape(name)}", text):
                shutil.copy(request.getfixturevalue("shared") / "data" / source, tmp_path / name)
        return tmp_path

    return folder_for


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, folder_for, environment):
    run_python(page, folder_for(page, blocks(page, "python")), environment)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page)], ids=lambda page: page.name
)
def test_command_examples(page, folder_for, environment):
    run_commands(commands(page), folder_for(page, commands(page)), environment)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_page_is_that_of_the_docstrings():
    assert reference_page.PAGE.read_text(encoding="utf-8") == reference_page.page()
