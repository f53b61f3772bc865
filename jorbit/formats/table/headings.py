"""What a column's heading means.

A heading is split into words. One run of them must spell a quantity, and each other word must be a unit, a time scale,
a frame, a centre or a filler. A heading with any other word outside brackets is not read at all.
"""

import collections
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal

from jorbit.errors import InputError
from jorbit.formats.table.choices import IGNORE
from jorbit.formats.table.reporting import shown
from jorbit.formats.table.vocabulary import (
    DIALECTS,
    FILLERS,
    FOREIGN,
    LABELS,
    PATTERN_WORDS,
    SPELLINGS,
    UNITS,
    Dialect,
)

Content = Literal["observations", "positions", "orbits"]

TIME_SCALES = ("utc", "tai", "tt", "tdb", "gps")

_KEYS = {
    word: (key, rank) for key, words in SPELLINGS.items() for rank, word in enumerate(words.split())
}
_LABELLED = {
    "x",
    "y",
    "z",
    "vx",
    "vy",
    "vz",
    "a",
    "q",
    "e",
    "i",
    "node",
    "peri",
    "omega",
    "ma",
    "tp",
    "ra",
    "dec",
}
# The other letter case of these is another quantity: Q is the aphelion, T a time of perihelion, m a mass.
_USUAL_CASE = {"q", "t", "e", "M", "H", "G"}
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
# Words that can be found with neither a separator nor a capital to mark them.
_GLUED = re.compile(
    r"(m?jd|tdb|tai$|utc|(?<!eclip)j2000|^(?:helio|bary)(?:centric)?(?!cent)|(?:deg|km|obs)$"
    r"|(?:(?<=jd)|(?<=date)|(?<=time))(?:ut|tt)$|^ra(?=[hms]$)|^dec(?=[dms]$))"
)


@dataclasses.dataclass(frozen=True)
class Heading:
    """A column of a known quantity."""

    index: int
    text: str
    word: str
    """The spelling, in lower case and without units."""
    units: tuple[str, ...]
    """With a date's form and scale."""
    labels: tuple[str, ...]
    """The frame and the centre."""
    unread: tuple[str, ...]
    """The words in brackets that mean nothing here."""
    rank: tuple[int, ...]
    twice: bool = False
    """Whether another column has the same heading."""

    @property
    def foreign(self) -> str | None:
        """Why the column cannot be used, if it holds what jorbit does not convert."""
        return next((FOREIGN[word] for word in self.unread if word in FOREIGN), None)


Headings = dict[str, list[Heading]]
"""The columns of each quantity, best first."""


def words_of(text: str) -> list[str]:
    """Return the words of a heading, in lower case."""
    text = re.sub(r"(?i)(?<![a-z])(utc?|gmt) ?[+-] ?0?[1-9][\d:]*", " zone ", text[:200])
    text = re.sub(r"^['′](?=[\])])", "arcmin", text)
    spaced = _CAMEL.sub(
        " ", unicodedata.normalize("NFKC", re.sub('["″]', " arcsec ", text))
    ).lower()
    return [
        word for piece in re.findall(r"[^\W_]+|°", spaced) for word in _GLUED.split(piece) if word
    ]


def squeezed(text: str) -> str:
    """Return a text in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", text.lower())


def _standard(words: Sequence[str], table: Mapping[str, str]) -> list[str]:
    return [name for word in words for name in table.get(word, "").split()]


def is_unit(text: str) -> bool:
    """Return whether a text holds units, or the pattern of a date or an angle, and nothing else."""
    words = words_of(text)
    return bool(words) and all(word in UNITS or word in PATTERN_WORDS for word in words)


@functools.lru_cache(maxsize=4096)
def _read_heading(text: str) -> tuple[str, Heading] | None:
    outside, *brackets = re.split(r"[\[(]", text, maxsplit=1)
    words, inside = words_of(outside), words_of("".join(brackets))
    foreign = [word for word in words if word in FOREIGN]
    words, inside = [word for word in words if word not in FOREIGN], inside + foreign
    for start in range(min(len(words), 4)):
        for stop in range(min(len(words), start + 6), start, -1):
            if (word := "".join(words[start:stop])) not in _KEYS:
                continue
            key, rank = _KEYS[word]
            plain = {*FILLERS.get(key, "").split(), *(LABELS if key in _LABELLED else ())}
            # A unit comes last: dRA is not RA in days.
            if foreign and key not in ("time", "ra", "dec"):
                continue  # x_est is an estimate
            if not plain.issuperset(words[:start]) or not all(
                one in plain or one in UNITS for one in words[stop:]
            ):
                continue
            others = words[:start] + words[stop:] + inside
            units = _standard(others, UNITS)
            if key in ("ra", "dec") and re.fullmatch(r"([hdms])\1+", letters := "".join(others)):
                units = _standard(
                    letters[0], UNITS
                )  # hh.hhh, or the mm of an angle in three columns
            if key in ("time", "tp"):
                own = re.findall(
                    r"m?jd|tdb|tai|^tt|(?<=jd)tt|utc?$|gmt|day|^dy|date$|hour|^min|^sec|^mo$|month|^mon|year|^yr|^hr",
                    re.sub("julian.*", "jd", word.replace("modifiedjulian", "mjulian")),
                )
                units += _standard(own, UNITS)
            elif {*units} & {"jd", "mjd", "cal", *TIME_SCALES} and not inside:
                continue
            if len({*units} & {*TIME_SCALES}) > 1 or (
                "exp" in words and word in ("time", "t", "sec", "seconds")
            ):
                continue  # TDB-UT is no date, nor is the length of an exposure
            patterns = (
                PATTERN_WORDS if key in ("time", "tp", "ra", "dec") else ()
            )  # of a length, mm is a unit
            unread = [
                one for one in inside if not (one in plain or one in UNITS or one in patterns)
            ]
            filled = (
                any(one not in UNITS for one in words[:start] + words[stop:]) and word != "epoch"
            )
            unusable = any(one in FOREIGN for one in unread)
            order = (
                1,
                unusable,
                filled,
                rank,
                "cal" in units or "mjd" in units,
                text not in _USUAL_CASE,
            )
            return key, Heading(
                0, text, word, tuple(units), tuple(_standard(others, LABELS)), tuple(unread), order
            )
    return None


def dialect_of(header: Sequence[str]) -> Dialect | None:
    """Return the program that wrote a table, if its headings give it away."""
    present = {squeezed(text) for text in header}
    return next(
        (one for one in DIALECTS if any(present.issuperset(mark.split()) for mark in one.marks)),
        None,
    )


def renamed(header: Sequence[str], renames: Mapping[str, str]) -> dict[int, tuple[str, str]]:
    """Return, for each column that the caller has named, the key of `renames` that does so and its meaning."""

    def places(name: str) -> list[int]:
        exact = [index for index, text in enumerate(header) if text.strip() == name]
        numbered = (
            [int(name) - 1]
            if re.fullmatch(r"[0-9]{1,4}", name) and 0 < int(name) <= len(header)
            else []
        )
        return (
            exact
            or numbered
            or [index for index, text in enumerate(header) if text.lower() == name.lower()]
        )

    found: dict[int, tuple[str, str]] = {}
    for name, meaning in renames.items():
        # Written the other way round, it can still mean only one thing.
        turned = not places(name) and _read_heading(name) is not None
        found |= dict.fromkeys(
            places(meaning if turned else name), (name, name if turned else meaning)
        )
        if places(name):
            continue
        # A heading that has gained its unit from the row below still answers to its own text, and keeps the unit.
        for index, text in enumerate(header):
            if text.startswith(f"{name} ["):
                found[index] = (
                    name,
                    meaning if meaning.lower() == IGNORE else meaning + text.removeprefix(name),
                )
    return found


def read_headings(header: Sequence[str], renames: Mapping[str, str] | None = None) -> Headings:
    """Return the columns of each known quantity. `renames` is the caller's word on some of them."""
    found: Headings = {}
    chosen, dialect = renamed(header, renames or {}), dialect_of(header)
    counts = collections.Counter(text for index, text in enumerate(header) if index not in chosen)
    for index, text in enumerate(header):
        meaning = (
            chosen[index][1]
            if index in chosen
            else dialect.meanings.get(squeezed(text), text)
            if dialect
            else text
        )
        if known := _read_heading(meaning):
            key, heading = known
            twice = index not in chosen and counts[text] > 1
            rank = (0, *heading.rank[1:]) if index in chosen else heading.rank
            found.setdefault(key, []).append(
                dataclasses.replace(heading, index=index, text=text, rank=rank, twice=twice)
            )
        elif index in chosen and meaning.lower() != IGNORE:
            raise InputError(
                f"--column: {shown(meaning)} is no quantity that jorbit reads. Use ignore, or a heading like name, "
                "jd_utc, mjd_tai, date, hour, ra_deg, ra_hours, dec, site, x_km, vx_km_s, epoch, a, q, e, tp or frame."
            )
    # Omega is the node and omega the argument of periapsis; one alone is whichever the table lacks.
    omegas = sorted(found.pop("omega", []), key=lambda heading: heading.text[0].islower())
    lacking = [key for key in ("node", "peri") if key not in found]
    if len(omegas) == len(lacking) and len(
        {heading.text[0].islower() for heading in omegas}
    ) == len(omegas):
        found.update({key: [heading] for key, heading in zip(lacking, omegas, strict=True)})
    elif not lacking:
        for heading in omegas:  # a rival to the column that is read
            found["peri" if heading.text[0].islower() else "node"].append(
                dataclasses.replace(heading, rank=(2,))
            )
    # A year dates nothing by itself, and beside elements it is that of the discovery.
    if "time" in found and not any("month" in one.units for one in found["time"]):
        found["time"] = [
            one for one in found["time"] if one.word not in ("year", "yr") or not one.rank[0]
        ]
    # A comet's T is its time of perihelion.
    passages = [one for one in found.get("time", []) if one.word == "t" and one.text[0] == "T"]
    if passages and "e" in found and not found.keys() & {"tp", "ma", "x"}:
        found["tp"], found["time"] = passages, [one for one in found["time"] if one not in passages]
    return {
        key: sorted(headings, key=lambda one: one.rank)
        for key, headings in found.items()
        if headings
    }


def sighting_times(headings: Headings) -> list[Heading]:
    """Return the columns that may date a direction, in a table that also gives the object's orbit at an epoch."""
    times = headings.get("time", [])
    others = [one for one in times if "epoch" not in words_of(one.text) or not one.rank[0]]
    return others if len(others) < len(times) and headings.keys() & {"e", "vx"} else []


def contents_of(headings: Headings) -> list[Content]:
    """Return what a table can be read as, the most natural first, even if a column is missing."""

    def count(wanted: str) -> int:
        return sum(key in headings for key in wanted.split())

    ades = "time" in headings and headings["time"][0].word == "obstime"
    sky: list[Content] = ["observations"] * (count("ra dec") == 2)
    if sky and sighting_times(headings):
        return (
            ["observations", "positions", "orbits"]
            if "x" in headings
            else ["observations", "orbits"]
        )
    if count("x y z") == 3 and not (ades and sky):
        # Beside a direction, a vector that names its centre only tells where the object was thought to be.
        return (
            [*sky, "positions", "orbits"]
            if headings["x"][0].labels
            else ["positions", "orbits", *sky]
        )
    if ades and count("ra dec stn delay doppler rastar obscenter"):
        return ["observations"]
    if count("a q e i node peri ma tp") >= 4:
        return ["orbits", *sky]
    if sky or count("time ra dec stn") >= 3:
        return ["observations"]
    return ["positions", "orbits"] if count("time x y z") >= 3 else []
