import random
import re
import subprocess
import sys

import numpy as np
import pytest

from jorbit.cli.demo_satellites import conjunction_message
from jorbit.errors import InputError
from jorbit.formats import read_conjunctions, read_orbits
from tests.formats.satellites import samples

FILES = {
    name: getattr(samples, name)
    for name in ("TLE", "OMM", "OMM_CSV", "OMM_JSON", "SP3", "OEM", "OPM")
}
FILES |= {f"{name}_XML": samples.as_xml(FILES[name]) for name in ("OMM", "OEM", "OPM")}
WORDS = ["", "0", "-1", "nan", "1e999", "1e-320", "9e29", "9999", "0000", "٣", "²", "[", '"', "\0"]


def mutated(text, chance):
    lines = text.splitlines(keepends=True)
    place = chance.randrange(len(text))
    word = chance.choice(list(re.finditer(r"[\w.]+" if place % 2 else r"\d+", text)))
    row = chance.randrange(len(lines))
    return chance.choice(
        [
            text[: place + 1],
            text[:place] + chance.choice("0123456789 .-\n,=<x") + text[place + 1 :],
            text[:place] + chance.choice(WORDS) + text[place + 1 :],
            text[: word.start()] + chance.choice(WORDS) + text[word.end() :],
            text[: word.start()] + chance.choice(WORDS) + text[word.end() :],
            "".join(lines[:row] + lines[row + 1 :]) or text,
            "".join([*lines[:row], chance.choice(lines), *lines[row:]]),
        ]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [25, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_gives_a_result_or_an_input_error(save, messages, name, count):
    """An ephemeris is read as positions on its way to being orbits."""
    chance = random.Random(f"{name} {count}")
    refused = 0
    for _ in range(count):
        text = mutated(FILES[name], chance)
        if chance.random() < 0.5:
            text = samples.with_checksums(text) if text.isascii() else text
        try:
            orbits = read_orbits(save(text), report=messages.append)
        except InputError:
            refused += 1
        else:
            assert np.isfinite(orbits.state).all() and np.isfinite(orbits.epoch).all(), text
    assert 0 < refused < count


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [40, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", [str, samples.as_xml])
def test_a_damaged_conjunction_gives_a_result_or_an_input_error(save, messages, form, count):
    whole = form(conjunction_message())
    chance = random.Random(count)
    refused = 0
    for _ in range(count):
        text = mutated(whole, chance)
        try:
            table = read_conjunctions(save(text), report=messages.append)
        except InputError:
            refused += 1
        else:
            assert np.isfinite(table.states).all() and np.isfinite(table.covariances).all(), text
            assert table.radius[0] > 0 or table.radius_fault[0], text
    assert 0 < refused < count


@pytest.mark.slow
def test_other_files_load_none_of_these_readers(save, environment):
    table = save("t,x,y,z\n0,1,0,0\n1,0,1,0\n")
    program = (
        f"import sys, jorbit.formats; jorbit.formats.read_positions({str(table)!r});"
        "print([name for name in sys.modules if 'satellites' in name or 'sgp4' in name])"
    )
    run = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert run.stdout.strip() == b"[]"
