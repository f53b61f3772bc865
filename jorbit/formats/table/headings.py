"""Find the quantity that each column of a table holds, from the words of its heading.

A heading is split into words. One run of them must spell a quantity, and each other word must be a
unit, a time scale, a frame, a centre or a filler. A heading with any other word outside brackets is
not read at all. A quantity is known by its key in `vocabulary.SPELLINGS`, such as "time" or "ra".
"""

import collections
import dataclasses
import enum
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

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

Content = Literal["observations", "positions", "orbits", "conjunctions"]

TIME_SCALES = ("utc", "tai", "tt", "tdb", "gps")

# Each spelling's quantity, and its place among the spellings of that quantity.
_SPELLED = {
    word: (key, place)
    for key, words in SPELLINGS.items()
    for place, word in enumerate(words.split())
}
_ELEMENTS = ("a", "q", "e", "i", "node", "peri", "ma", "tp")
# The quantities whose headings may name a frame or a centre.
_LABELLED = {"x", "y", "z", "vx", "vy", "vz", "omega", "ra", "dec", *_ELEMENTS}
# The other letter case of these is another quantity: Q is the aphelion, T a time of perihelion,
# m a mass.
_USUAL_CASE = {"q", "t", "e", "M", "H", "G"}

# These bound the work on a line that is no header at all.
_MOST_CHARACTERS = 200
_MOST_WORDS_BEFORE = 3
_MOST_WORDS_IN_SPELLING = 6  # as in "longitude of the ascending node", with one to spare

_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")
# Words that can be found with neither a separator nor a capital to mark them.
_GLUED = re.compile(
    r"(m?jd|tdb|tai$|utc|(?<!eclip)j2000|^(?:helio|bary)(?:centric)?(?!cent)|(?:deg|km|obs)$"
    r"|(?:(?<=jd)|(?<=date)|(?<=time))(?:ut|tt)$|^ra(?=[hms]$)|^dec(?=[dms]$))"
)
_UNITS_WITHIN_TIME_SPELLING = re.compile(
    r"m?jd|tdb|tai|^tt|(?<=jd)tt|utc?$|gmt|day|^dy|date$|hour|^min|^sec|^mo$|month|^mon|year"
    r"|^yr|^hr"
)


class Evidence(enum.IntEnum):
    """Why a column is taken to hold a quantity, from the strongest reason to the weakest."""

    USER = 0
    HEADING = 1
    SPARE_OMEGA = 2
    """It is headed omega, and the table has other columns for both angles of that name."""


class Rank(NamedTuple):
    """The order of preference among the columns of one quantity. The least is read."""

    evidence: Evidence
    unusable: bool = False
    """Whether it holds something that jorbit does not convert, such as local time."""
    qualified: bool = False
    """Whether the heading has a filler, a frame or a centre beside the quantity.

    It is always false for the spelling "epoch", so "obs_epoch" ranks the same as "epoch".
    """
    spelling: int = 0
    """The place of its spelling in `vocabulary.SPELLINGS`."""
    calendar_or_mjd: bool = False
    unusual_case: bool = False


@dataclasses.dataclass(frozen=True)
class Heading:
    """A column of a known quantity."""

    index: int
    text: str
    word: str
    """The spelling, in lower case and without units."""
    units: tuple[str, ...]
    """The units that it states. Those of a date include its form and its time scale."""
    labels: tuple[str, ...]
    """The frame and the centre."""
    unread: tuple[str, ...]
    """The words in brackets that mean nothing here."""
    rank: Rank
    twice: bool = False
    """Whether another column has the same heading."""

    @property
    def named_by_user(self) -> bool:
        """Whether the user said what the column holds, so that nothing about it is a guess."""
        return self.rank.evidence == Evidence.USER

    @property
    def foreign(self) -> str | None:
        """Why the column cannot be used, if it holds what jorbit does not convert."""
        return next((FOREIGN[word] for word in self.unread if word in FOREIGN), None)

    def has_unit(self, *units: str) -> bool:
        """Return whether the heading states any of these units."""
        return any(unit in self.units for unit in units)


Headings = dict[str, list[Heading]]
"""The columns of each quantity, best first."""


class Rename(NamedTuple):
    """What the user said of one column."""

    name: str
    """The key of the user's mapping that applies to it."""
    meaning: str
    """The heading to read in place of its own, or "ignore"."""


class _Words(NamedTuple):
    """The words of a heading, around a run of them that spells a quantity."""

    before: list[str]
    spelling: list[str]
    after: list[str]
    bracketed: list[str]


def words_of(text: str) -> list[str]:
    """Return the words of a heading, in lower case."""
    text = text[:_MOST_CHARACTERS]
    text = re.sub(r"(?i)(?<![a-z])(utc?|gmt) ?[+-] ?0?[1-9][\d:]*", " zone ", text)
    text = re.sub(r"^['′](?=[\])])", "arcmin", text)
    text = re.sub('["″]', " arcsec ", text)
    text = unicodedata.normalize("NFKC", text)
    text = _CAMEL_CASE_BREAK.sub(" ", text).lower()
    pieces = re.findall(r"[^\W_]+|°", text)
    return [word for piece in pieces for word in _GLUED.split(piece) if word]


def squeezed(text: str) -> str:
    """Return a text in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", text.lower())


def is_unit(text: str) -> bool:
    """Return whether a text holds units, or the pattern of a date or an angle, and nothing else."""
    words = words_of(text)
    return bool(words) and all(word in UNITS or word in PATTERN_WORDS for word in words)


def _standard_names(words: Sequence[str], names: Mapping[str, str]) -> list[str]:
    return [name for word in words for name in names.get(word, "").split()]


def _stated_units(key: str, word: str, others: list[str]) -> list[str]:
    """Return the units in a heading that spells the quantity `key` as `word`, among `others`."""
    letters = "".join(others)
    if key in ("ra", "dec") and re.fullmatch(r"([hdms])\1+", letters):
        # hh.hhh, or the mm of an angle in three columns.
        return _standard_names([letters[0]], UNITS)
    units = _standard_names(others, UNITS)
    if key in ("time", "tp"):
        abbreviated = re.sub("julian.*", "jd", word.replace("modifiedjulian", "mjulian"))
        units += _standard_names(_UNITS_WITHIN_TIME_SPELLING.findall(abbreviated), UNITS)
    return units


def _interpret(text: str, words: _Words) -> Heading | None:
    """Return the heading of the quantity that is spelled, or None if the other words forbid it."""
    word = "".join(words.spelling)
    key, place = _SPELLED[word]
    allowed = set(FILLERS.get(key, "").split())
    if key in _LABELLED:
        allowed.update(LABELS)
    # A unit comes last: dRA is not RA in days.
    if not allowed.issuperset(words.before):
        return None
    if not all(one in allowed or one in UNITS for one in words.after):
        return None

    beside = words.before + words.after
    units = _stated_units(key, word, beside + words.bracketed)
    has_units_of_date = not {"jd", "mjd", "cal", *TIME_SCALES}.isdisjoint(units)
    if has_units_of_date and key not in ("time", "tp") and not words.bracketed:
        return None
    if len(set(units).intersection(TIME_SCALES)) > 1:
        return None  # TDB-UT is no date
    if "exp" in beside and word in ("time", "t", "sec", "seconds"):
        return None  # nor is the length of an exposure

    if key in ("time", "tp", "ra", "dec"):  # of a length, mm would be a unit
        allowed.update(PATTERN_WORDS)
    unread = [one for one in words.bracketed if one not in allowed and one not in UNITS]
    rank = Rank(
        evidence=Evidence.HEADING,
        unusable=any(one in FOREIGN for one in unread),
        qualified=word != "epoch" and any(one not in UNITS for one in beside),
        spelling=place,
        calendar_or_mjd="cal" in units or "mjd" in units,
        unusual_case=text not in _USUAL_CASE,
    )
    return Heading(
        index=0,
        text=text,
        word=word,
        units=tuple(units),
        labels=tuple(_standard_names(beside + words.bracketed, LABELS)),
        unread=tuple(unread),
        rank=rank,
    )


@functools.lru_cache(maxsize=4096)
def _read_heading(text: str) -> tuple[str, Heading] | None:
    """Return the quantity that a text names and its heading, with index 0; or None if unknown."""
    outside, *brackets = re.split(r"[\[(]", text, maxsplit=1)
    unbracketed = words_of(outside)
    foreign = [word for word in unbracketed if word in FOREIGN]
    words = [word for word in unbracketed if word not in FOREIGN]
    bracketed = words_of("".join(brackets)) + foreign
    # The earliest run of words wins, and then the longest.
    for start in range(min(len(words), _MOST_WORDS_BEFORE + 1)):
        for stop in range(min(len(words), start + _MOST_WORDS_IN_SPELLING), start, -1):
            spelling = words[start:stop]
            if "".join(spelling) not in _SPELLED:
                continue
            key, _ = _SPELLED["".join(spelling)]
            if foreign and key not in ("time", "ra", "dec"):
                continue  # x_est is an estimate, and not in Eastern Standard Time
            heading = _interpret(text, _Words(words[:start], spelling, words[stop:], bracketed))
            if heading is not None:
                return key, heading
    return None


def dialect_of(header: Sequence[str]) -> Dialect | None:
    """Return the program that wrote a table, if its headings give it away."""
    present = {squeezed(text) for text in header}
    for dialect in DIALECTS:
        if any(present.issuperset(mark.split()) for mark in dialect.marks):
            return dialect
    return None


def _columns_called(name: str, header: Sequence[str]) -> list[int]:
    """Return the columns with exactly this heading, or else this number, or else in any case."""
    exact = [index for index, text in enumerate(header) if text.strip() == name]
    if exact:
        return exact
    if re.fullmatch(r"[0-9]{1,4}", name) and 0 < int(name) <= len(header):
        return [int(name) - 1]
    return [index for index, text in enumerate(header) if text.lower() == name.lower()]


def renamed(header: Sequence[str], renames: Mapping[str, str]) -> dict[int, Rename]:
    """Return what the user's `renames` say of each column that they name, by its index."""
    found: dict[int, Rename] = {}
    for name, meaning in renames.items():
        columns = _columns_called(name, header)
        if columns:
            found |= dict.fromkeys(columns, Rename(name, meaning))
            continue
        if _read_heading(name) is not None:
            # Written the other way round, as MEANING=HEADING, it can still mean only one thing.
            found |= dict.fromkeys(_columns_called(meaning, header), Rename(name, meaning=name))
        # A heading that has gained its unit from the row below still answers to its own text, and
        # keeps the unit.
        for index, text in enumerate(header):
            if text.startswith(f"{name} ["):
                unit = "" if meaning.lower() == IGNORE else text.removeprefix(name)
                found[index] = Rename(name, meaning + unit)
    return found


def _headings_by_text(header: Sequence[str], renames: Mapping[str, str]) -> Headings:
    """Return the columns of each quantity, unsorted, with each heading judged by itself."""
    chosen = renamed(header, renames)
    dialect = dialect_of(header)
    counts = collections.Counter(text for index, text in enumerate(header) if index not in chosen)
    found: Headings = {}
    for index, text in enumerate(header):
        if index in chosen:
            meaning = chosen[index].meaning
        elif dialect:
            meaning = dialect.meanings.get(squeezed(text), text)
        else:
            meaning = text
        known = _read_heading(meaning)
        if known:
            key, heading = known
            rank = heading.rank
            if index in chosen:
                rank = rank._replace(evidence=Evidence.USER)
            twice = index not in chosen and counts[text] > 1
            heading = dataclasses.replace(heading, index=index, text=text, rank=rank, twice=twice)
            found.setdefault(key, []).append(heading)
        elif index in chosen and meaning.lower() != IGNORE:
            raise InputError(
                f"--column: {shown(meaning)} is no quantity that jorbit reads. Use ignore, or a "
                "heading like name, jd_utc, mjd_tai, date, hour, ra_deg, ra_hours, dec, site, "
                "x_km, vx_km_s, epoch, a, q, e, tp or frame."
            )
    return found


def _starts_in_lower_case(heading: Heading) -> bool:
    return heading.text[0].islower()


def _assign_omegas(found: Headings) -> None:
    """Make Omega the node and omega the argument of periapsis, or one alone whichever is absent."""
    omegas = sorted(found.pop("omega", []), key=_starts_in_lower_case)
    lacking = [key for key in ("node", "peri") if key not in found]
    cases = {_starts_in_lower_case(heading) for heading in omegas}
    if len(omegas) == len(lacking) == len(cases):
        for key, heading in zip(lacking, omegas, strict=True):
            found[key] = [heading]
    elif not lacking:
        # Each is kept only to be compared with the column that is read.
        for heading in omegas:
            key = "peri" if _starts_in_lower_case(heading) else "node"
            found[key].append(dataclasses.replace(heading, rank=Rank(Evidence.SPARE_OMEGA)))


def _drop_lone_years(found: Headings) -> None:
    """Drop a year that has no month: it dates nothing, and is often that of the discovery."""
    times = found.get("time", [])
    if times and not any(one.has_unit("month") for one in times):
        found["time"] = [
            one for one in times if one.word not in ("year", "yr") or one.named_by_user
        ]


def _assign_capital_t(found: Headings) -> None:
    """Make T the time of perihelion, as it is for comets, if the elements have no other phase."""
    passages = [one for one in found.get("time", []) if one.word == "t" and one.text[0] == "T"]
    if passages and "e" in found and found.keys().isdisjoint({"tp", "ma", "x"}):
        found["tp"] = passages
        found["time"] = [one for one in found["time"] if one not in passages]


def read_headings(header: Sequence[str], renames: Mapping[str, str] | None = None) -> Headings:
    """Return the columns of each known quantity. `renames` is what the user says some hold."""
    found = _headings_by_text(header, renames or {})
    _assign_omegas(found)
    _drop_lone_years(found)
    _assign_capital_t(found)
    return {
        key: sorted(headings, key=lambda one: one.rank)
        for key, headings in found.items()
        if headings
    }


def sighting_times(headings: Headings) -> list[Heading]:
    """Return the columns that may date an observation, in a table that also has an orbit's epoch.

    Any heading with the word "epoch", even "obs_epoch", counts as the orbit's epoch, unless the
    user named the column. For a table with no orbit or no such epoch, the list is empty.
    """
    times = headings.get("time", [])
    others = [one for one in times if "epoch" not in words_of(one.text) or one.named_by_user]
    has_epoch = len(others) < len(times)
    has_orbit = "e" in headings or "vx" in headings
    return others if has_epoch and has_orbit else []


def contents_of(headings: Headings) -> list[Content]:
    """Return what a table can be read as, the most natural first.

    A few of the columns are enough, so that the reader can go on to name those that are missing.
    """

    def count(*keys: str) -> int:
        return sum(key in headings for key in keys)

    is_ades = "time" in headings and headings["time"][0].word == "obstime"
    sky: list[Content] = ["observations"] if count("ra", "dec") == 2 else []
    if sky and sighting_times(headings):
        if "x" in headings:
            return ["observations", "positions", "orbits"]
        return ["observations", "orbits"]
    if count("x", "y", "z") == 3 and not (is_ades and sky):
        # Beside a direction, a vector that names its centre only tells where the object was
        # thought to be.
        if headings["x"][0].labels:
            return [*sky, "positions", "orbits"]
        return ["positions", "orbits", *sky]
    if is_ades and count("ra", "dec", "stn", "delay", "doppler", "rastar", "obscenter"):
        return ["observations"]
    if count(*_ELEMENTS) >= 4:
        return ["orbits", *sky]
    if sky or count("time", "ra", "dec", "stn") >= 3:
        return ["observations"]
    if count("time", "x", "y", "z") >= 3:
        return ["positions", "orbits"]
    return []
