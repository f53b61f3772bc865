"""The examples of the released manual run as they were printed, with simulated files in place of the reader's."""

import shutil
from pathlib import Path

import pytest

from tests.manual import blocks, commands, run_commands, run_python

RELEASE, ROOT = Path(__file__).parent / "0.1.0", Path(__file__).parents[2]
PAGES = sorted((RELEASE / "manual").glob("*.txt"))
STAND_INS = {"2023DW.obs": "asteroid.obs", "CometEls.txt": "comets.txt", "horizons.txt": "vectors.txt"}


def still_printed(page):
    """Return whether today's page starts with the very same examples, which tests/test_docs.py then runs."""
    today, released = ROOT / "docs" / f"{page.stem}.md", blocks(page, "python")
    return today.exists() and blocks(today, "python")[: len(released)] == released


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and not still_printed(page)], ids=lambda page: page.stem
)
def test_python_examples(page, tmp_path, environment):
    run_python(page, tmp_path, environment)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.stem)
def test_command_examples(page, tmp_path, environment):
    for name, source in STAND_INS.items():
        shutil.copy(RELEASE / "files" / source, tmp_path / name)
    run_commands(commands(page), tmp_path, environment)
