"""Find the columns and comments that might have settled what a reader assumed.

No default may silently stand in for what a table says. So whenever a reader assumes something, it
calls `Table.assume` with a topic. At the end each topic is held against the columns that were not
read, by their headings and by their cells, and against the comments. The user is told of any match.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from jorbit.constants import AU_KM, DAY_S
from jorbit.formats.table.headings import squeezed, words_of
from jorbit.formats.table.sexagesimal import unsigned_size
from jorbit.formats.table.split_columns import CLOCK, DATE

Topic = Literal[
    "epoch",
    "time of day",
    "minutes or seconds",
    "rest of the time",
    "time zone",
    "time scale",
    "frame",
    "equinox",
    "centre",
    "unit",
    "object",
    "fragment",
    "site",
    "uncertainty",
    "angle",
    "sign",
    "anomaly",
]

TIME_TOPICS = ("time of day", "minutes or seconds", "rest of the time")

# Only the starts of cells and comments are searched, which bounds the work.
_CELL_CHARACTERS = 80
_COMMENT_CHARACTERS = 300
_NEVER = "(?!)"  # a pattern that matches nothing

_CellTest = Callable[[list[str]], bool]


def _most_match(pattern: str) -> _CellTest:
    """Return a test of whether a pattern is found in most of the cells, in either letter case."""

    def test(cells: list[str]) -> bool:
        found = [re.search(pattern, cell[:_CELL_CHARACTERS], re.IGNORECASE) for cell in cells]
        return 2 * sum(map(bool, found)) > len(cells)

    return test


_are_letters_or_integers = _most_match(r"^(\D|-?\d+([.,]0)?)$")
_are_words_or_counts = _most_match(r"^(?![+-]?\d*[.,]\d*(e[+-]?\d+)?$|\D$|-\d)")
_are_dates_or_times = _most_match(r"^\d{4}-\d\d|^\d+:\d\d")
_are_times_of_day = _most_match(CLOCK.removeprefix("(?i)") + "|^[ap]m$")


def _could_be_names(cells: list[str]) -> bool:
    """Return whether cells are words or whole numbers, and no dates.

    Single letters, −1 and 1.0 count only if they repeat, and so put the rows in groups.
    """
    repeats = 1 < len(set(cells)) <= len(cells) / 2
    if repeats and _are_letters_or_integers(cells):
        return True
    return _are_words_or_counts(cells) and not _are_dates_or_times(cells)


class _Clues(NamedTuple):
    """How to recognise a column or a comment that bears on a topic."""

    heading: str = _NEVER
    """A pattern for any word of the heading, or for all of them run together."""
    cells: _CellTest | None = None
    comment: str = _NEVER
    """A pattern for what a comment would say."""
    example: str = ""
    """The heading under which such a column would be read."""


_CLOCK_PARTS = "mm|min(ute)?s?|ss|sec(ond)?s?"
_CLUES: dict[Topic, _Clues] = {
    "epoch": _Clues(
        heading=r".*epoch.*|osc.*|m?jd|t0",
        cells=_most_match(
            DATE.removeprefix("(?i)")
            + r"|^(2[3-5]\d{5}|[2-7]\d{4}|[12]\d{7})([.,]\d*)?$|^[IJK]\d\d\w\w$"
        ),
        example="epoch",
    ),
    "time of day": _Clues(
        heading=rf"time|tod|sod|utc?h?|clock|hh|hrs?|hours?|{_CLOCK_PARTS}|.*frac.*|hhmm.*|m?jd2",
        cells=_are_times_of_day,
    ),
    "minutes or seconds": _Clues(heading=_CLOCK_PARTS),
    # Where measurements seem to be dated to the day or the hour, any number that a clock could
    # show is suspect.
    "rest of the time": _Clues(cells=_most_match(r"^\+?\d{0,6}([.,]\d*)?$")),
    "time zone": _Clues(
        heading=r"local|(time)?zone|tz",
        cells=_most_match(r"^\d\d?:\d\d|^[ap]\.?m\.?$"),
    ),
    "time scale": _Clues(
        heading=r"time(scale|sys.*|zone)|tz|zone|utc|tai|tdb|tt|tcb|gps",
        cells=_most_match(
            r"^(utc?|ut1|gmt|tai|tt|tdt|tdb|tcb|tcg|gps|local|[ecmp][sd]t|ces?t"
            r"|(utc)?[+-]\d\d:\d\d)$"
        ),
        comment=r"utc? ?[+-] ?\d+|utc?|gmt|tai|tt|tdt|tdb|tcb|gps|local|[ecmp][sd]t|ces?t",
        example="time_scale",
    ),
    "frame": _Clues(
        heading=r"frame|plane|axes|refsys|coords?|coordinates?|equinox",
        cells=_most_match(
            r"^(ecl|equat|icr[fs]|[jb]?(2000|1950)(\.0)?$|eme|fk[45]|gcr[fs]|itrf|teme|ec[ie]"
            r"|b?(cart|kep|com)(_eq)?$)"
        ),
        comment=r"ecliptic|equator(ial)?|icr[fs]|eme2000|b1950|ec[ie]f?|teme",
        example="frame",
    ),
    "equinox": _Clues(
        heading=r"equinox|radesys",
        cells=_most_match(r"^(b?1950|fk4|apparent|of date|true|ecl|galac)"),
        comment=r"b?1950\.0|b1950|fk4|apparent|of date|jnow",
        example="equinox",
    ),
    "centre": _Clues(
        heading=r"cent(er|re|ral)|origin|primary|parent|attractor|format|gm|mu|bary.*|helio.*",
        cells=_most_match(
            r"^(sun|ssb|solar.s|helio|bary|geocen|earth|moon|mercury|venus|mars|jupiter|saturn"
            r"|uranus|neptune|pluto|500@|b(cart|kep|com)(_eq)?$|39860\d([.,]|$))"
        ),
        comment=r"(bary|geo)cent(ric|er|re)|ssb|earth.cent(er|r)ed",
        example="origin",
    ),
    "unit": _Clues(
        heading=r".*units?",
        cells=_most_match(
            r"^(au|km|met(er|re)s|deg(rees?)?|rad(ians?)?|hours?|sec(onds)?|days?)([-/].*)?$"
        ),
        comment=r"km|(kilo)?met(er|re)s|rad(ians?)?|(in|decimal) hours|hourangle",
    ),
    "object": _Clues(
        heading=r".*(id|name)|obj.*|desig.*|target|label|track.*|sat|norad",
        cells=_could_be_names,
        example="name",
    ),
    "fragment": _Clues(heading=r"frag(ment)?|comp(onent)?|nucleus"),
    "site": _Clues(
        heading=r"site|stn|station|observatory|telescope|lat(itude)?|lon(g|gitude)?",
        cells=_most_match(r"^[A-Z]\d\d$"),
        example="site",
    ),
    "uncertainty": _Clues(
        heading=r"\d?sig(ma)?s?|err(or)?s?|unc(ertainty)?|rms|std|weights?|var(iance)?|precision"
        r"|accuracy|[de](ra|dec?)",
    ),
    "angle": _Clues(
        heading=r"(ra|dec?)[hdms]?|sign|min.*|sec.*|m|s",
        cells=_most_match(r"^[+-]$"),
    ),
    "sign": _Clues(
        heading=r"si?gn|hemi.*",
        cells=_most_match(r"^([+-]|[NS]|north|south)$"),
        example="dec_sign",
    ),
    "anomaly": _Clues(heading=r"nu|f|ta|true.*|.*anom.*|ν|θ|theta"),
}
# How the advice begins, where no reading of the column would help.
_CURES: dict[Topic, str] = {
    "time zone": "Write the date and the time in UTC, on a 24-hour clock, and",
    "anomaly": "If it is not, give the table a mean anomaly or tp. If it is,",
    "fragment": "Put any fragment in the name, as in 73P-B, and",
}
# The ratios between the usual units of angle, length and speed.
_UNIT_RATIOS = (1, 15, 180 / math.pi, 12 / math.pi, 3600, 1e3, AU_KM, AU_KM * 1e3, AU_KM / DAY_S)
_AGREEMENT = 1e-3  # relative; it allows for a column that is rounded to a few digits
_SCALE_SYNONYMS = {"utc": ("utc", "ut", "gmt"), "tdb": ("tdb", "tt", "tdt")}
_EXPOSURE_LENGTH = re.compile(r"(?i)exp(?!.*(start|beg|mid|end))")
# Beside these words, seconds and minutes are not those of a time.
_NOT_OF_A_CLOCK = {"km", "arc", "arcsec", "arcmin", "rms", "residual"}
_NOT_ASTROMETRIC = re.compile(r"mag.*|flux|time|fit|phot.*|exp.*")


def _is_ruled_out(topic: Topic, heading: str, words: list[str]) -> bool:
    """Return whether a heading shows that its column is about something other than the topic."""
    if topic in (*TIME_TOPICS, "uncertainty", "time zone") and _EXPOSURE_LENGTH.match(heading):
        return True
    if topic == "uncertainty":
        return any(map(_NOT_ASTROMETRIC.fullmatch, words))
    if topic in TIME_TOPICS:
        return not _NOT_OF_A_CLOCK.isdisjoint(words)
    return topic == "angle" and "km" in words


def could_supply(topic: Topic, heading: str, cells: list[str]) -> bool:
    """Return whether a column may hold what was assumed. `cells` are some of its filled cells."""
    words = words_of(heading)
    if not cells or _is_ruled_out(topic, heading, words):
        return False
    if topic in (*TIME_TOPICS, "angle") and heading in ("", "h", "m", "s", "t"):
        return True
    clues = _CLUES[topic]
    if any(re.fullmatch(clues.heading, word) for word in (*words, squeezed(heading))):
        return True
    return clues.cells is not None and clues.cells(cells)


def contrary_word(topic: Topic, comments: Sequence[str], assumed: str) -> str | None:
    """Return a word of the comments that bears on a topic, and is not what was assumed.

    `assumed` is a clause whose last word is the default, such as "'t' was taken as UTC".
    """
    default = assumed.split(" ")[-1].strip("'").lower()
    agreeing = _SCALE_SYNONYMS.get(default, (default,))
    text = "\n".join(line[:_COMMENT_CHARACTERS] for line in comments)
    for match in re.finditer(rf"(?i)\b({_CLUES[topic].comment})\b", text):
        if match[0].lower() not in agreeing:
            return match[0]
    return None


def same_quantity(chosen: list[str], other: list[str]) -> bool:
    """Return whether samples of two columns agree, perhaps in other units or to fewer digits."""
    if not other or other == chosen:
        return True
    pairs = [(unsigned_size(a), unsigned_size(b)) for a, b in zip(chosen, other, strict=False)]
    factors = (ratio**power for ratio in _UNIT_RATIOS for power in (1, -1))
    return any(all(abs(a * factor - b) <= _AGREEMENT * b for a, b in pairs) for factor in factors)


def _time_part_heading(heading: str, cells: list[str]) -> str:
    """Return the likeliest name for a column that holds a part of the time."""
    if _are_times_of_day(cells):
        return "hour"
    if re.fullmatch(r"m|mm|min.*", squeezed(heading)):
        return "plus_minutes"
    if re.fullmatch(r"s|ss|sec.*|sod", squeezed(heading)):
        return "plus_seconds"
    if all(re.match(r"0?[.,]", cell) for cell in cells):
        return "plus_days"
    return "plus_hours"


def advice(topic: Topic, heading: str, cells: list[str]) -> str:
    """Return a sentence on how to settle the doubt about a column that holds these cells."""
    ignore = f"give --column '{heading}=ignore'."
    if topic in _CURES:
        return f"{_CURES[topic]} {ignore}"
    example = _time_part_heading(heading, cells) if topic in TIME_TOPICS else _CLUES[topic].example
    if example:
        return f"Say what it holds, as in --column '{heading}={example}', or {ignore}"
    return f"Put quantity and unit in each heading, as in x_km, ra_min or rmsRA_mas, or {ignore}"
