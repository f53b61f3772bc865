import gzip
import os
import threading

import pytest

from jorbit.errors import InputError
from jorbit.formats import identify, read_observations, read_orbits, read_positions
from jorbit.formats.table import decoding as decoding
from tests.formats import made_up

SAMPLES = {
    "mpc80": (made_up.record() * 2, read_observations, "observations"),
    "psv": (made_up.PSV, read_observations, "observations"),
    "table": (made_up.POSITIONS, read_positions, "positions"),
    "horizons": (made_up.horizons(made_up.VECTORS), read_positions, "positions"),
    "mpcorb": (made_up.mpcorb() * 2, read_orbits, "orbits"),
    "comets": (made_up.comet() * 2, read_orbits, "orbits"),
}
RESAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-le-unmarked": lambda text: text.encode("utf-16-le"),
    "utf16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "utf32-le-unmarked": lambda text: text.encode("utf-32-le"),
    "utf32-be-unmarked": lambda text: text.encode("utf-32-be"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "trailing-spaces": lambda text: text.replace("\n", "  \n"),
    "blank-lines": lambda text: "\n" + text.replace("\n", "\n \n"),
    "no-final-newline": lambda text: text.rstrip("\n"),
    "no-break-spaces": lambda text: text.replace(" ", "\u00a0"),
    "fenced": lambda text: f"```text\n{text}```\n",
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "gzip-members": lambda text: (
        gzip.compress(text[:50].encode()) + gzip.compress(text[50:].encode())
    ),
}


@pytest.mark.parametrize("change", RESAVED)
@pytest.mark.parametrize("sample", SAMPLES)
def test_resaved_files_read_the_same(save, messages, sample, change):
    text, read, content = SAMPLES[sample]
    expected = read(save(text))
    path = save(RESAVED[change](text))
    made_up.assert_same(read(path, report=messages.append), expected)
    assert identify(path) == content
    assert not messages


def test_a_legacy_code_page_is_read_with_a_note(save, messages):
    table = read_positions(
        save("name,t,x,y,z\nVäisälä,0,1,2,3\n".encode("cp1252")), report=messages.append
    )
    assert table.name[0] == "Väisälä"
    assert "line 2 is not UTF-8" in messages[0]


@pytest.mark.parametrize("control", ["\x00", "\x01", "\x07\x07\x07", "\x1b[31m"])
def test_a_control_character_in_a_name_is_no_binary_file(save, control):
    assert read_positions(save(f"name,t,x,y,z\na{control}b,0,1,2,3\n")).name[0] == f"a{control}b"


def test_one_name_in_three_encodings_is_one_object(save, messages):
    names = ["ä".encode(), "a\u0308".encode(), "ä".encode("cp1252")]
    content = b"name,t,x,y,z\n" + b"".join(name + b",0,1,2,3\n" for name in names)
    assert read_positions(save(content), report=messages.append).name.tolist() == ["ä"] * 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04abc", "zip"),
        (b"PAR1\x15\x04\x00", "Parquet file is damaged"),
        (gzip.compress(made_up.POSITIONS.encode())[:-12], "cut short"),
        (b"<!DOCTYPE html><html>Not found</html>", "web page"),
        (b'{"format": "jorbit-orbits",\n"orbits": [', "line 2: the JSON is broken"),
        (b'{"message": "specified object was not found"}', "object was not found"),
        (b"Dear colleague,\n", "format is not known"),
    ],
    # Workers must agree on the names of tests, and gzip's bytes hold the time.
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
@pytest.mark.parametrize("read", [identify, read_observations, read_positions, read_orbits])
def test_unusable_files_say_why(save, read, content, cause):
    with pytest.raises(InputError, match=f"input.dat.*{cause}"):
        read(save(content))


def test_missing_files_and_directories(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_orbits(tmp_path / "absent")
    with pytest.raises(InputError, match="directory"):
        read_orbits(tmp_path)


def test_the_wrong_kind_of_file_is_named(save):
    with pytest.raises(InputError, match="holds orbits or orbital elements"):
        read_positions(save(made_up.mpcorb()))
    with pytest.raises(InputError, match="holds astrometry"):
        read_orbits(save(made_up.record()))
    with pytest.raises(InputError, match="no velocities"):
        read_orbits(save(made_up.POSITIONS))


def test_size_limits(save, monkeypatch):
    large = save(b"")
    os.truncate(large, decoding.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 2 GB"):
        read_orbits(large)
    monkeypatch.setattr(decoding, "MAX_BYTES", 10_000)
    packed = gzip.compress(made_up.mpcorb().encode() * 100)
    # The second form ends in a small member, so its trailer understates the size.
    for content in (packed, packed + gzip.compress(b"\n")):
        with pytest.raises(InputError, match="once decompressed"):
            read_orbits(save(content))
    monkeypatch.setattr(decoding, "MAX_LINES", 10)
    with pytest.raises(InputError, match="limit of 10 lines"):
        read_orbits(save(made_up.mpcorb() * 11))


def test_a_pipe_can_be_identified_and_then_read(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[made_up.POSITIONS], daemon=True).start()
    assert identify(pipe) == "positions"
    assert len(read_positions(pipe)) == 3


def test_long_listings_are_capped_and_counted(save, messages):
    path = save(made_up.mpcorb() + made_up.mpcorb(epoch="K312V") * 100)
    assert len(read_orbits(path, report=messages.append)) == 1
    assert len(messages) == 31
    assert "line 2:" in messages[0]
    assert "100 rows skipped" in messages[-1]
    with pytest.raises(InputError, match=r"line 2:.*100 bad rows"):
        read_orbits(path, strict=True)


def test_without_a_report_messages_are_warnings(save):
    with pytest.warns(UserWarning, match="1 deleted row skipped"):
        read_observations(save(made_up.record() + made_up.record(note="X")))
