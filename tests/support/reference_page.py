"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path
from types import ModuleType

import jorbit
import jorbit.formats

ROOT = Path(__file__).parents[2]

PAGE = ROOT / "docs" / "reference.md"
_SECTIONS = {
    "Two bodies": ("conics", "constants"),
    "The planets and the Earth": ("dynamics",),
    "The sky": ("sky",),
    "Fits": ("fitting", "status"),
    "Catalogues and impacts": ("catalogs", "risk", "conjunctions"),
    "Tables and files": ("records", "formats", "errors", "jorbit"),
    "Running": ("runtime",),
}
_CONSTANTS = {
    "AU_KM": "The astronomical unit, in km.",
    "GM_EARTH": "The Earth's gravitational parameter, in km³/s².",
    "GM_SUN": "The Sun's gravitational parameter, in au³/day².",
}


def _arguments(value: object) -> str:
    """Return the positional arguments of a function or class, and an ellipsis for any keywords."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, int | Exception)):
        return ""
    parameters = inspect.signature(value).parameters.values()
    shown = [
        p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD and p.default is p.empty
    ][:6]
    return f"({', '.join(shown + ['...'] * (len(shown) < len(parameters)))})"


def _rows(module: ModuleType, prefix: str) -> list[tuple[str, str]]:
    rows = []
    for name in module.__all__:
        value = getattr(module, name)
        if prefix and name in jorbit.__all__:
            continue
        summary = _CONSTANTS.get(name) or re.split(r"\n\s*\n", inspect.getdoc(value) or "")[0]
        layer = (
            "constants"
            if name in _CONSTANTS
            else value.__module__.removeprefix("jorbit.").split(".")[0]
        )
        rows.append(
            (
                layer,
                f"| `{prefix}{name}{_arguments(value)}` | {' '.join(summary.split()).replace('|', '∣')} |",
            )
        )
    return rows


def page() -> str:
    """Return the text of the page."""
    rows = _rows(jorbit, "") + _rows(jorbit.formats, "formats.")
    lines = [
        "# Reference",
        "",
        "Every public name of `jorbit`. `help(jorbit.name)` gives the rest of its docstring.",
    ]
    for title, layers in _SECTIONS.items():
        lines += ["", f"## {title}", "", "| name | what it does |", "| --- | --- |"]
        lines += [row for layer, row in rows if layer in layers]
    return "\n".join([*lines, "", "`python -m tests.support.reference_page` writes this page.", ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
