"""Writing a CCSDS orbit ephemeris message (OEM), as text."""

import datetime
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.clock import ExactDates
from jorbit.dates import GivenScale
from jorbit.errors import InputError, visible
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import open_output

_HEADER = "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = {now:%Y-%m-%dT%H:%M:%S}\nORIGINATOR = JORBIT\n"
_METADATA = """
META_START
OBJECT_NAME = {name}
OBJECT_ID = {name}
CENTER_NAME = {centre}
REF_FRAME = {frame}
TIME_SYSTEM = {scale}
START_TIME = {start}
STOP_TIME = {stop}
META_STOP

"""
_STATE = "%s" + " %.15e" * 6 + "\n"  # the standard allows sixteen digits
_DECIMALS = 9  # of a second, in which a low satellite moves 8 µm


class Segment(NamedTuple):
    """The path of one object."""

    name: str
    dates: ExactDates
    states: Float[np.ndarray, "m 6"]
    """In km and km/s, on the ICRF's axes."""


def oem_header() -> str:
    """Return the lines that start a message."""
    return _HEADER.format(now=datetime.datetime.now(datetime.UTC))


def segment_texts(
    segments: Iterable[Segment], *, origin: str = "earth", scale: GivenScale = "utc"
) -> Iterator[str]:
    """Yield the text of each segment.

    States are put in order of time. Those that repeat a date or are not finite, as after a decay,
    are left out, and so is a segment that has no others.

    Args:
        origin: the centre of the states, as in `Orbits.origin`.
        scale: in which the dates are written.
    """
    centre = "solar system barycentre" if origin == "ssb" else origin
    labels = {
        "centre": visible(centre).upper().replace("BARYCENTRE", "BARYCENTER"),
        "frame": "GCRF" if origin == "earth" else "ICRF",
        "scale": scale.upper(),
    }
    spelt = None  # the dates of `epochs`, which a catalogue's objects share
    for name, dates, states in segments:
        if spelt is None or not all(map(np.array_equal, dates, spelt)):
            spelt = dates
            epochs = _epochs(dates, scale)
        finite = np.isfinite(states).all(axis=-1).tolist()
        rows = np.asarray(states).tolist()
        kept = [(epoch, *rows[index]) for epoch, index in epochs if finite[index]]
        if not kept:
            continue
        # A line break in a name would start a line of the message.
        shown_name = visible(str(name)).strip() or "UNKNOWN"
        metadata = _METADATA.format(name=shown_name, start=kept[0][0], stop=kept[-1][0], **labels)
        yield metadata + "".join(_STATE % row for row in kept)


def write_oem(
    path: PathLike | None,
    segments: Iterable[Segment],
    *,
    origin: str = "earth",
    scale: GivenScale = "utc",
) -> None:
    """Write `segment_texts` as they come, atomically, or for no `path` to standard output."""
    header = oem_header()
    with open_output(path) as file:
        for text in segment_texts(segments, origin=origin, scale=scale):
            file.write((header + text).encode())
            header = ""
        if header:
            raise InputError("No orbit has a state at these dates, so there is no OEM to write.")


def _epochs(dates: ExactDates, scale: GivenScale) -> list[tuple[str, int]]:
    """Return each distinct date as text, with its index, in order of time."""
    texts = dates.as_text(scale, _DECIMALS)
    if all(text.endswith("000") for text in texts):
        texts = [text.removesuffix("000") for text in texts]
    return sorted({text: index for index, text in enumerate(texts)}.items())
