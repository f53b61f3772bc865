"""The examples of each released manual run as they were printed.

An example that today's manual still has is left to tests/test_docs.py, and one that two releases share runs once.
"""

import shlex
import shutil

import pytest

from tests.manual import blocks, commands, run_commands, run_python
from tests.promises.releases import RELEASES
from tests.test_docs import PAGES as TODAY
from tests.test_docs import after_demo, folder_for  # noqa: F401

# Simulated files that the first release's examples take in place of the reader's.
STAND_INS = {
    "2023DW.obs": "asteroid.obs",
    "CometEls.txt": "comets.txt",
    "horizons.txt": "vectors.txt",
}
PAGES = [
    page for release in reversed(RELEASES) for page in sorted((release / "manual").glob("*.txt"))
]


def later_pages(page):
    return [*TODAY, *PAGES[: PAGES.index(page)]]


def python_runs_elsewhere(page):
    """Return whether a later page starts with the very same examples."""
    examples = blocks(page, "python")
    return any(blocks(later, "python")[: len(examples)] == examples for later in later_pages(page))


def own_commands(lines, elsewhere):
    """Return the commands that are not run elsewhere, with the earlier ones that write what they name."""
    kept = []
    named = set()
    for line in reversed(lines):
        words = shlex.split(line, comments=True)
        written = words[words.index("--out") + 1] if "--out" in words else None
        if line not in elsewhere or written in named or (kept and words[0] == "cd"):
            kept.insert(0, line)
            named.update(words)
    return kept


def commands_of(page):
    return own_commands(
        commands(page), {line for later in later_pages(page) for line in commands(later)}
    )


def label(page):
    return f"{page.parents[1].name}-{page.stem}"


def test_a_shared_command_runs_again_only_if_another_needs_its_file():
    lines = ["jorbit fit a.obs --out a.json", "jorbit inspect a.obs", "jorbit risk a.json"]
    assert own_commands(lines, set(lines)) == []
    assert own_commands(lines, set(lines[:2])) == [lines[0], lines[2]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if not python_runs_elsewhere(page)], ids=label
)
def test_python_examples(page, folder_for, environment):  # noqa: F811
    run_python(page, folder_for(page, blocks(page, "python")), environment)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands_of(page)], ids=label)
def test_command_examples(page, folder_for, tmp_path, environment):  # noqa: F811
    lines = commands_of(page)
    if page.parents[1] == RELEASES[0]:
        for name, source in STAND_INS.items():
            shutil.copy(RELEASES[0] / "files" / source, tmp_path / name)
        run_commands(lines, tmp_path, environment)
    else:
        run_commands(lines, folder_for(page, lines), environment)
