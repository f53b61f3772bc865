"""Running the `python` and `console` blocks of a page."""

import re
import shlex
import subprocess
import sys

# The examples of a run share what they compile.
PRELUDE = "__import__('jorbit').use_cache()"


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def commands(page):
    """Return the lines that a page shows being typed, joined where they end in a backslash."""
    return re.findall(
        r"^\$ (.*)", "".join(blocks(page, "console")).replace("\\\n", " "), re.MULTILINE
    )


def run_python(page, folder, environment):
    script = "\n".join([PRELUDE, *blocks(page, "python")])
    subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)


def run_commands(lines, folder, environment):
    """Run the `jorbit` commands among these lines, following any `cd`."""
    for program, *arguments in (shlex.split(line, comments=True) for line in lines):
        if program == "cd":
            folder = folder / arguments[0]
        elif program == "jorbit":
            subprocess.run(
                [sys.executable, "-m", program, *arguments], cwd=folder, env=environment, check=True
            )
        else:
            assert program in ("make", "source"), f"the tests cannot run {program}"
