"""Every program written against a release keeps working: its names, arguments, results and options."""

import dataclasses
import inspect

import pytest

import jorbit
from jorbit.pickles.kinds import KINDS, find
from tests.promises import record
from tests.promises.releases import RELEASES, entries, recorded

# The defaults that have become None, by function and parameter. On a CPU, and for any file that the
# release could read, None chooses what the released value did.
BECAME_NONE = {("paths", "block_size"), ("propagate", "block_size"), ("fit_table", "dynamics")}
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def check_calls(function, released):
    """Check that the fullest and the barest of the release's calls bind, by position and by name, as they did."""
    signature, today = (
        inspect.signature(function),
        {name: default for name, _, default in record.signature(function)},
    )
    named = [
        (name, kind, default) for name, kind, default in released if not kind.startswith("VAR_")
    ]
    positional = [name for name, kind, _ in named if kind in POSITIONAL]
    keywords = {name: name for name, kind, _ in named if kind == "KEYWORD_ONLY"}
    bound = signature.bind(*positional, **keywords).arguments
    assert [bound.get(name) for name in positional] == positional
    signature.bind(**{name: name for name, _, default in named if default == "required"})
    for name, _, default in named:
        allowed = (default, "None") if (function.__name__, name) in BECAME_NONE else (default,)
        assert default == "required" or today.get(name, default) in allowed, name


def check_class(value, released):
    fields = (
        {field.name for field in dataclasses.fields(value)}
        if dataclasses.is_dataclass(value)
        else set()
    )
    example = (
        value(2_460_000.5, 2_460_001.5) if value is jorbit.Planets else value
    )  # its attributes are set in __init__
    assert set(released["attributes"]) - fields - set(dir(example)) == set()
    for name, parameters in released["methods"].items():
        check_calls(getattr(value, name), parameters)
    if "tuple" in released:  # callers unpack it, so it cannot even grow
        assert list(value._fields) == released["tuple"]


@pytest.mark.parametrize(("release", "path", "released"), entries("interface.json", "names"))
def test_a_public_name(release, path, released):
    value = record.public(path)
    if "parameters" in released:
        check_calls(value, released["parameters"])
    if "attributes" in released:
        check_class(value, released)
    if "value" in released:
        assert value == released["value"]
    assert released.get("members", {}).items() <= record.describe(value).get("members", {}).items()
    assert set(released.get("bases", [])) <= set(record.describe(value).get("bases", []))


@pytest.mark.parametrize(("release", "name", "released"), entries("interface.json", "results"))
def test_a_result(release, name, released):
    check_class(find(KINDS[name]), released)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_star_import_gives_every_name(release):
    names = recorded(release, "interface.json")["names"]
    for module in jorbit, jorbit.formats:
        found = {}
        exec(f"from {module.__name__} import *", found)
        released = {
            path.rpartition(".")[2] for path in names if path.rpartition(".")[0] == module.__name__
        }
        assert released - set(found) == set()


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_command_keeps_its_options(release):
    today = record.commands()
    assert [
        (command, flag)
        for command, options in recorded(release, "interface.json")["commands"].items()
        for flag, takes_value in options.items()
        if today[command].get(flag) != takes_value
    ] == []
