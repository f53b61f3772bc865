import csv
import io
import os
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.formats import TableWriter, atomic_write, identify, read_orbits
from jorbit.formats.table import decoding as decoding

NAMES = [
    "=1+1",
    "+a",
    "-a",
    "@a",
    "\ta",
    "\ra",
    "'=a",
    "''-a",
    " =a",
    "'Oumuamua",
    "00433",
    "1E5",
    "nan",
    "# a",
]
NAMES += [
    'say "a", b',
    "two\nlines",
    "(2031 AB)",
    "Väisälä",
    "00433",
    "a\x1b[31m\x07",
    "a\x9b\u202eb",
]


def states(names, **extra):
    values = (
        np.random.default_rng(0).normal(size=(7, len(names)))
        * np.logspace(-300, 300, len(names))[None]
    )
    return {
        "name": names,
        **dict(zip(["jd_tdb", "x", "y", "z", "vx", "vy", "vz"], values, strict=True)),
        **extra,
    }


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_names_and_floats_round_trip(tmp_path, messages, format):
    columns, path = states(np.array(NAMES)), tmp_path / "out"
    encoded = pa.array(NAMES).dictionary_encode()
    with TableWriter(path, format) as writer:
        writer.write(columns)
        writer.write(columns | {"name": encoded})
        writer.write({key: column[:1] for key, column in (columns | {"name": encoded}).items()})
    orbits = read_orbits(path, report=messages.append)
    assert not messages
    assert identify(path) == "positions"
    assert orbits.name.tolist() == NAMES * 2 + NAMES[:1]
    written = np.transpose(list(columns.values())[1:])
    np.testing.assert_array_equal(
        np.column_stack([orbits.epoch, orbits.state])[: len(NAMES)], written
    )
    assert (orbits.frame, orbits.origin, set(orbits.mu)) == ("ecliptic", "sun", {GM_SUN})


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_trailing_columns_set_mu_frame_and_origin(tmp_path, format):
    with TableWriter(tmp_path / "out", format) as writer:
        writer.write(states(["a", "b"], mu=[1.0, 2.0], frame=["input"] * 2, origin=["earth"] * 2))
    orbits = read_orbits(tmp_path / "out")
    assert (orbits.mu.tolist(), orbits.frame, orbits.origin) == ([1, 2], "input", "earth")


def test_no_cell_is_a_formula_and_a_stream_stays_open():
    stream = io.BytesIO()
    for header in (True, False):
        with TableWriter(stream, "csv", header=header) as writer:
            writer.write(states(NAMES))
    lines = stream.getvalue().decode().splitlines()
    assert lines[0] == "name,jd_tdb,x,y,z,vx,vy,vz"
    assert all(line.isprintable() for line in lines)
    names = [row[0] for row in csv.reader(lines[1:])]
    assert len(names) == 2 * len(NAMES)
    assert "'Oumuamua" in names
    assert not any(name.startswith(tuple("=+-@\t\r ")) for name in names)


def test_parquet_metadata_and_decompressed_size(tmp_path, monkeypatch):
    with TableWriter(
        tmp_path / "out", "parquet", metadata={"frame": "ecliptic", "mu": 0.5}
    ) as writer:
        writer.write({key: np.repeat(column, 5000) for key, column in states(["a"]).items()})
        with pytest.raises(InputError, match="differ"):
            writer.write({"other": [1]})
    assert pq.read_schema(tmp_path / "out").metadata == {b"frame": b"ecliptic", b"mu": b"0.5"}
    monkeypatch.setattr(decoding, "MAX_BYTES", 300_000)
    with pytest.raises(InputError, match="once decompressed"):
        read_orbits(tmp_path / "out")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "out"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")


def test_permissions_and_links(tmp_path):
    plain, target, link = tmp_path / "plain", tmp_path / "out", tmp_path / "link"
    plain.touch()
    with atomic_write(target) as temporary:
        temporary.write_text("first")
        assert not target.exists()
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    link.symlink_to(target)
    with atomic_write(link) as temporary:
        temporary.write_text("second")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (
        True,
        "second",
        0o640,
    )


def test_streams_are_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path / "pipe", Path("/dev/stdout")):
        with atomic_write(path) as yielded:
            assert yielded == path


@pytest.mark.parametrize(
    "open_for", [lambda path: atomic_write(path).__enter__(), lambda path: TableWriter(path, "csv")]
)
def test_places_that_cannot_be_written(tmp_path, open_for):
    with pytest.raises(InputError, match=r"folder .* does not exist"):
        open_for(tmp_path / "absent" / "out")
    with pytest.raises(InputError, match="is a directory"):
        open_for(tmp_path)
    with pytest.raises(InputError, match="cannot be written"):
        open_for(tmp_path / ("a" * 300))
