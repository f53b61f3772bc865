"""Turn a path into text, dealing with size limits, gzip, encodings and line ends."""

import codecs
import functools
import gzip
import io
import os
import re
import stat
import unicodedata
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from jorbit.formats.table.reporting import Log

PathLike = str | os.PathLike[str]

# The full MPCORB has about 1.5 million lines and 0.3 GB.
MAX_BYTES = 2_000_000_000
MAX_LINES = 20_000_000

PARQUET_MARK = b"PAR1"

_BLOCK = 1 << 22  # bytes that are read or scanned at once
# The start of a file that is searched for its format, and the bytes that tell its encoding.
_HEAD_BYTES = 1 << 18
_HEAD_LINES = 2000
_SAMPLE_BYTES = 4096

# Control characters are a twelfth of random bytes, and only strays in a text. A file is binary if
# they exceed the first share of it, or the second where it is not UTF-8 either.
_MOST_CONTROLS = 0.2
_MOST_CONTROLS_IF_NOT_UTF8 = 0.02
_STRAY_INVALID_BYTES = 2  # the sample may end within a character
_MOST_ZEROS = 0.05
_STRAY_ZEROS = 4
# In UTF-16 and UTF-32, the least share of zeros in the bytes that fill up ASCII characters, and
# the greatest in the bytes that hold them.
_ZEROS_IN_PADDING = 0.7
_ZEROS_IN_TEXT = 0.1

_GZIP_MARK = b"\x1f\x8b"
_GZIP_LAYERS = 2  # browsers sometimes compress a .gz download a second time
_BEST_GZIP_RATIO = 1032  # deflate cannot shrink anything further
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_CONTAINERS = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet workbook. Unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet workbook. Save the sheet as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": (
        "compressed with bzip2, xz or zstd. Unpack it, or use gzip"
    ),
    rb"\{\\rtf": "rich text. Save it as plain text",
    rb"version https://git-lfs": "a Git LFS pointer. Run `git lfs pull` to get its contents",
}
# What word processors and web pages put in place of plain characters, and the marks that are left
# by joining files.
_LOOKALIKES = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}
_WINDOWS_1252 = bytes(range(256)).decode("cp1252", errors="replace")
_ESCAPED = 0xDC00  # what "surrogateescape" adds to a byte that it cannot decode

# A pipe gives its bytes once, so those read to identify it are held for the reader that follows.
_held: dict[tuple[int, int], bytes] = {}


class Text:
    """A file as UTF-8 with line feeds."""

    def __init__(self, data: bytes, log: Log) -> None:
        self.data = data
        self.log = log

    def __str__(self) -> str:
        return self.data.decode()

    @functools.cached_property
    def head(self) -> list[str]:
        """The first lines, which are enough to tell the format."""
        return self.data[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:_HEAD_LINES]

    @functools.cached_property
    def lines(self) -> pa.Array:
        """Every line with its line feed, as an Arrow view that copies no text."""
        characters = np.frombuffer(self.data, np.uint8)
        offsets = [np.zeros(1, np.int64)]
        count = 0
        for start in range(0, len(characters), _BLOCK):
            line_feeds = np.flatnonzero(characters[start : start + _BLOCK] == ord("\n"))
            offsets.append(start + line_feeds + 1)
            count += len(line_feeds)
            if count > MAX_LINES:
                self.log.fail(f"the file has more than the limit of {MAX_LINES:,} lines. Split it.")
        if not self.data.endswith(b"\n"):
            offsets.append(np.array([len(characters)]))
        ends = np.concatenate(offsets)
        return pa.LargeStringArray.from_buffers(
            len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(self.data)
        )


def check_size(size: int, log: Log, when: str = "") -> None:
    """Refuse more than `MAX_BYTES`. `when` qualifies the message, as " once decompressed" does."""
    if size > MAX_BYTES:
        log.fail(
            f"the file is larger than the limit of {MAX_BYTES / 1e9:g} GB{when}. Split it into "
            "parts."
        )


def read_bytes(path: PathLike, log: Log, *, hold: bool = False) -> bytes:
    """Return a file's bytes, decompressed.

    With `hold`, a pipe's bytes are kept in memory, so that the next call for it gets them too.
    """
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            log.fail("this is a directory. Name a file in it.")
        check_size(status.st_size, log)
        identity = (status.st_dev, status.st_ino)
        data = _held.pop(identity, None)
        if data is None:
            with Path(path).open("rb") as file:
                data = file.read() if stat.S_ISREG(status.st_mode) else _drain(file, log)
        if hold and not stat.S_ISREG(status.st_mode):
            _held[identity] = data
    except FileNotFoundError:
        log.fail("there is no such file. Check the name and the folder.")
    except OSError as error:
        log.fail(f"the file cannot be read ({error.strerror}). Check the path and its permissions.")
    for _ in range(_GZIP_LAYERS):
        if data.startswith(_GZIP_MARK):
            data = _gunzip(data, log)
    return data


def _drain(stream: BinaryIO, log: Log) -> bytes:
    collected = io.BytesIO()
    while True:
        block = stream.read(_BLOCK)
        if not block:
            break
        collected.write(block)
        check_size(collected.tell(), log)
    return collected.getvalue()


def _gunzip(packed: bytes, log: Log) -> bytes:
    # The trailer's size is only a hint: it wraps at 4 GB, covers the last member alone, and is
    # noise in a file that was cut short. So whatever is large or longer than promised is measured
    # before it is kept.
    promised = int.from_bytes(packed[-4:], "little")
    if MAX_BYTES < promised <= _BEST_GZIP_RATIO * len(packed):
        check_size(
            promised, log, " once decompressed, by its gzip trailer, unless it was cut short"
        )
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as stream:
            if promised <= MAX_BYTES // 4:  # small enough to risk reading in vain
                data = stream.read(promised)
                if not stream.read(1):
                    return data
                del data
            while stream.read(_BLOCK):
                check_size(stream.tell(), log, " once decompressed")
            size = stream.tell()
            stream.seek(0)
            return stream.read(size)
    except (OSError, EOFError, zlib.error):
        log.fail("the gzip data are damaged or cut short. Download or compress the file again.")


def decode(data: bytes, log: Log) -> Text:
    """Return the text of `data`, whatever its encoding and line ends."""
    for mark, cause in _OTHER_CONTAINERS.items():
        if re.match(mark, data):
            log.fail(f"the file is {cause}.")
    wide = _wide_encoding(data)
    if wide:
        try:
            data = data.decode(wide).encode()
        except UnicodeError:
            log.fail(
                f"the file starts as {wide.upper()} text but is damaged or binary. Save it as "
                "UTF-8."
            )
    if _is_binary(data[:_SAMPLE_BYTES]):
        log.fail(
            "the file is binary, not text. Give a text file, plain or gzipped, or a Parquet table."
        )
    if not data.isascii():
        text = _decode_narrow(data.removeprefix(codecs.BOM_UTF8), log)
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        data = unicodedata.normalize("NFC", text).encode()
    if b"\r" in data:
        # CR CR LF is what Windows makes of CR LF written in text mode.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")  # the DOS end-of-file mark
    if b"```" in data[:_SAMPLE_BYTES]:  # the fences of a Markdown code block
        data = re.sub(rb"(?m)^```\w*[ \t]*$", b"", data)
    if not data or data.isspace():
        log.fail("the file is empty. Check that the download or export finished.")
    return Text(data, log)


def _is_binary(start: bytes) -> bool:
    """Return whether the start of a file has too many control characters to be text."""
    invalid = start.decode(errors="replace").count("\ufffd")
    share = _MOST_CONTROLS_IF_NOT_UTF8 if invalid > _STRAY_INVALID_BYTES else _MOST_CONTROLS
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", start))
    if controls > share * len(start):
        return True
    return start.count(0) > max(_STRAY_ZEROS, _MOST_ZEROS * len(start))


def _wide_encoding(data: bytes) -> str | None:
    """Return the kind of UTF-16 or UTF-32 that `data` are in, or None if they are in neither."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) < 2:
        return None  # too short for one wide character
    # With no mark, they show in the zeros that fill up each ASCII character.
    for width, encoding in ((4, "utf-32"), (2, "utf-16")):
        by_place = [data[place:_SAMPLE_BYTES:width] for place in range(width)]
        zeros = [place.count(0) / max(len(place), 1) for place in by_place]
        for order, (lowest, *padding) in (("le", zeros), ("be", zeros[::-1])):
            if lowest < _ZEROS_IN_TEXT and min(padding) > _ZEROS_IN_PADDING:
                return f"{encoding}-{order}"
    return None


def _decode_narrow(data: bytes, log: Log) -> str:
    """Decode as UTF-8, or else as an XML declaration says, or else as Windows-1252."""
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    if declared:
        try:
            return data.decode(declared[1].decode())
        except (LookupError, UnicodeError):
            pass  # an editor re-saved the file and left the declaration behind
    log.note(
        f"line {line} is not UTF-8, so such bytes were read as Windows-1252. Numbers are not "
        "affected; if a name looks wrong, save the file as UTF-8."
    )
    # Only the stray bytes are converted, since a file edited on two systems holds both encodings.
    text = data.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda stray: _WINDOWS_1252[ord(stray[0]) - _ESCAPED], text)
