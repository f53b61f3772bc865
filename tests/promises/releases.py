"""The recorded releases, oldest first."""

import json
from pathlib import Path

import pytest

RELEASES = [Path(__file__).parent / name for name in ("0.1.0", "d4cf773")]


def recorded(release, name):
    return json.loads((release / name).read_text(encoding="utf-8"))


def entries(name, *keys):
    """Return the release, key and value of each entry of a record, such as the names in interface.json."""
    found = []
    for release in RELEASES:
        table = recorded(release, name)
        for key in keys:
            table = table[key]
        found += [
            pytest.param(release, key, value, id=f"{release.name}-{key}")
            for key, value in table.items()
        ]
    return found
