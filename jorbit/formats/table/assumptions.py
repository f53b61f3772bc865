"""The rule that no default silently stands in for what a table may say.

Whenever a reader assumes something, it tells the table. At the end each assumption is held against the columns that
were not read, by their headings and by their cells, and against the comments. Whatever could have settled it is named.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from jorbit.constants import AU_KM, DAY_S
from jorbit.formats.table.headings import squeezed, words_of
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


class _Signs(NamedTuple):
    words: str
    """A pattern for any word of the heading, or for all of them run together."""
    cells: Callable[[list[str]], bool]
    example: str
    """What such a column would be named."""
    remark: str = "(?!)"
    """A pattern for what a comment would say."""


def _like(pattern: str) -> Callable[[list[str]], bool]:
    return lambda cells: (
        2 * sum(bool(re.search(pattern, cell[:80], re.IGNORECASE)) for cell in cells) > len(cells)
    )


def _like_names(cells: list[str]) -> bool:
    """Return whether cells are words or whole numbers, and no dates. Letters, −1 or 1.0 count if they make groups."""
    grouping = 1 < len({*cells}) <= len(cells) / 2 and _like(r"^(\D|-?\d+([.,]0)?)$")(cells)
    wordy = _like(r"^(?![+-]?\d*[.,]\d*(e[+-]?\d+)?$|\D$|-\d)")(cells)
    return grouping or (wordy and not _like(r"^\d{4}-\d\d|^\d+:\d\d")(cells))


_CLOCK_PARTS = "mm|min(ute)?s?|ss|sec(ond)?s?"
_SIGNS: dict[Topic, _Signs] = {
    "epoch": _Signs(
        r".*epoch.*|osc.*|m?jd|t0",
        _like(
            DATE.removeprefix("(?i)")
            + r"|^(2[3-5]\d{5}|[2-7]\d{4}|[12]\d{7})([.,]\d*)?$|^[IJK]\d\d\w\w$"
        ),
        "epoch",
    ),
    "time of day": _Signs(
        rf"time|tod|sod|utc?h?|clock|hh|hrs?|hours?|{_CLOCK_PARTS}|.*frac.*|hhmm.*|m?jd2",
        _like(CLOCK.removeprefix("(?i)") + "|^[ap]m$"),
        "",
    ),
    "minutes or seconds": _Signs(_CLOCK_PARTS, lambda _: False, ""),
    # For measurements that seem to be dated to the day or the hour: any number that a clock could show is suspect.
    "rest of the time": _Signs("(?!)", _like(r"^\+?\d{0,6}([.,]\d*)?$"), ""),
    "time zone": _Signs(r"local|(time)?zone|tz", _like(r"^\d\d?:\d\d|^[ap]\.?m\.?$"), ""),
    "time scale": _Signs(
        r"time(scale|sys.*|zone)|tz|zone|utc|tai|tdb|tt|tcb|gps",
        _like(
            r"^(utc?|ut1|gmt|tai|tt|tdt|tdb|tcb|tcg|gps|local|[ecmp][sd]t|ces?t|(utc)?[+-]\d\d:\d\d)$"
        ),
        "time_scale",
        r"utc? ?[+-] ?\d+|utc?|gmt|tai|tt|tdt|tdb|tcb|gps|local|[ecmp][sd]t|ces?t",
    ),
    "frame": _Signs(
        r"frame|plane|axes|refsys|coords?|coordinates?|equinox",
        _like(
            r"^(ecl|equat|icr[fs]|[jb]?(2000|1950)(\.0)?$|eme|fk[45]|gcr[fs]|itrf|teme|ec[ie]|b?(cart|kep|com)(_eq)?$)"
        ),
        "frame",
        r"ecliptic|equator(ial)?|icr[fs]|eme2000|b1950|ec[ie]f?|teme",
    ),
    "equinox": _Signs(
        r"equinox|radesys",
        _like(r"^(b?1950|fk4|apparent|of date|true|ecl|galac)"),
        "equinox",
        r"b?1950\.0|b1950|fk4|apparent|of date|jnow",
    ),
    "centre": _Signs(
        r"cent(er|re|ral)|origin|primary|parent|attractor|format|gm|mu|bary.*|helio.*",
        _like(
            r"^(sun|ssb|solar.s|helio|bary|geocen|earth|moon|mercury|venus|mars|jupiter|saturn|uranus|neptune|pluto"
            r"|500@|b(cart|kep|com)(_eq)?$|39860\d([.,]|$))"
        ),
        "origin",
        r"(bary|geo)cent(ric|er|re)|ssb|earth.cent(er|r)ed",
    ),
    "unit": _Signs(
        r".*units?",
        _like(r"^(au|km|met(er|re)s|deg(rees?)?|rad(ians?)?|hours?|sec(onds)?|days?)([-/].*)?$"),
        "",
        r"km|(kilo)?met(er|re)s|rad(ians?)?|(in|decimal) hours|hourangle",
    ),
    "object": _Signs(
        r".*(id|name)|obj.*|desig.*|target|label|track.*|sat|norad", _like_names, "name"
    ),
    "fragment": _Signs(r"frag(ment)?|comp(onent)?|nucleus", lambda _: False, ""),
    "site": _Signs(
        r"site|stn|station|observatory|telescope|lat(itude)?|lon(g|gitude)?",
        _like(r"^[A-Z]\d\d$"),
        "site",
    ),
    "uncertainty": _Signs(
        r"\d?sig(ma)?s?|err(or)?s?|unc(ertainty)?|rms|std|weights?|var(iance)?|precision|accuracy|[de](ra|dec?)",
        lambda _: False,
        "",
    ),
    "angle": _Signs(r"(ra|dec?)[hdms]?|sign|min.*|sec.*|m|s", _like(r"^[+-]$"), ""),
    "sign": _Signs(r"si?gn|hemi.*", _like(r"^([+-]|[NS]|north|south)$"), "dec_sign"),
    "anomaly": _Signs(r"nu|f|ta|true.*|.*anom.*|ν|θ|theta", lambda _: False, ""),
}
# Where no reading of the column would help.
_CURES: dict[Topic, str] = {
    "time zone": "Write the date and the time in UTC, on a 24-hour clock, and",
    "anomaly": "If it is not, give the table a mean anomaly or tp. If it is,",
    "fragment": "Put any fragment in the name, as in 73P-B, and",
}
_FACTORS = (1, 15, 180 / math.pi, 12 / math.pi, 3600, 1e3, AU_KM, AU_KM * 1e3, AU_KM / DAY_S)
_SAME = {"utc": ("utc", "ut", "gmt"), "tdb": ("tdb", "tt", "tdt")}
_EXPOSURE = re.compile(r"(?i)exp(?!.*(start|beg|mid|end))")  # its length, and no moment of it
_NO_CLOCK = {
    "km",
    "arc",
    "arcsec",
    "arcmin",
    "rms",
    "residual",
}  # their seconds and minutes are not of a time
_NOT_ASTROMETRIC = re.compile(r"mag.*|flux|time|fit|phot.*|exp.*")


def could_supply(topic: Topic, heading: str, cells: list[str]) -> bool:
    """Return whether a column, of which `cells` are some that are filled, may hold what was assumed."""
    signs, words = _SIGNS[topic], words_of(heading)
    if not cells or (
        topic in (*TIME_TOPICS, "uncertainty", "time zone") and _EXPOSURE.match(heading)
    ):
        return False
    if topic == "uncertainty" and any(map(_NOT_ASTROMETRIC.fullmatch, words)):
        return False
    if topic in TIME_TOPICS and _NO_CLOCK.intersection(words):
        return False
    if topic in (*TIME_TOPICS, "angle") and (heading in ("", "h", "m", "s", "t") or "km" in words):
        return "km" not in words
    return any(
        re.fullmatch(signs.words, word) for word in (*words, squeezed(heading))
    ) or signs.cells(cells)


def remarked(topic: Topic, remarks: Sequence[str], assumed: str) -> str | None:
    """Return a word of the comments that bears on an assumption, and is not what was assumed."""
    found = re.finditer(
        rf"(?i)\b({_SIGNS[topic].remark})\b", "\n".join(line[:300] for line in remarks)
    )
    taken = assumed.rpartition(" ")[2].strip("'").lower()
    return next((one[0] for one in found if one[0].lower() not in _SAME.get(taken, (taken,))), None)


def _size(cell: str) -> float:
    """Return the size of a number or of a sexagesimal angle."""
    parts = re.findall(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", cell[:40].replace(",", "."))
    return (
        sum(float(part) / 60**place for place, part in enumerate(parts[:3])) if parts else math.nan
    )


def agree(chosen: list[str], other: list[str]) -> bool:
    """Return whether samples of two columns are one quantity, perhaps in other units or to fewer digits."""
    pairs = [(_size(a), _size(b)) for a, b in zip(chosen, other, strict=False)]
    factors = (factor**power for factor in _FACTORS for power in (1, -1))
    return other in ([], chosen) or any(
        all(abs(a * factor - b) <= 1e-3 * b for a, b in pairs) for factor in factors
    )


def _clock_part(heading: str, cells: list[str]) -> str:
    """Return the likeliest name for a column that holds a part of the time."""
    if _SIGNS["time of day"].cells(cells):
        return "hour"
    if named := re.fullmatch(r"(m|mm|min.*)|s|ss|sec.*|sod", squeezed(heading)):
        return "plus_minutes" if named[1] else "plus_seconds"
    return "plus_days" if all(re.match(r"0?[.,]", cell) for cell in cells) else "plus_hours"


def advice(topic: Topic, heading: str, cells: list[str]) -> str:
    """Return how to settle the doubt about a column that holds these cells."""
    if topic in _CURES:
        return f"{_CURES[topic]} give --column '{heading}=ignore'."
    if example := _clock_part(heading, cells) if topic in TIME_TOPICS else _SIGNS[topic].example:
        return f"Say what it holds, as in --column '{heading}={example}', or give --column '{heading}=ignore'."
    return f"Put quantity and unit in each heading, as in x_km, ra_min or rmsRA_mas, or give --column '{heading}=ignore'."
