"""Angles, lengths, names, frames and centres from a table, as its headings and cells give them."""

import math
import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from jorbit.constants import AU_KM, AU_PER, DAY_S, DAYS_PER, GM_SOLAR_SYSTEM, GM_SUN
from jorbit.formats.table.cells import as_text, filled, matches, missing, to_numbers, unescape_text
from jorbit.formats.table.headings import Heading, words_of
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import Table
from jorbit.formats.table.vocabulary import LABELS, WEAK_NAMES

# GM in km³/s² by NAIF code, from NAIF's gm_de440.tpc.
_BODIES = {
    1: ("mercury", 22_031.868551),
    2: ("venus", 324_858.592),
    3: ("earth-moon barycentre", 403_503.235625),
    4: ("mars barycentre", 42_828.375816),
    5: ("jupiter barycentre", 126_712_764.1),
    6: ("saturn barycentre", 37_940_584.8418),
    7: ("uranus barycentre", 5_794_556.4),
    8: ("neptune barycentre", 6_836_527.10058),
    9: ("pluto barycentre", 975.5),
    199: ("mercury", 22_031.868551),
    299: ("venus", 324_858.592),
    301: ("moon", 4_902.800118),
    399: ("earth", 398_600.435507),
    499: ("mars", 42_828.3736),
    599: ("jupiter", 126_686_531.9),
    699: ("saturn", 37_931_206.2),
    799: ("uranus", 5_793_951.3),
    899: ("neptune", 6_835_100.0),
    999: ("pluto", 869.963),
}
ORIGINS = {0: "ssb", 10: "sun"} | {code: name for code, (name, _) in _BODIES.items()}
GM = {"ssb": GM_SOLAR_SYSTEM, "sun": GM_SUN} | {
    name: gm * DAY_S**2 / AU_KM**3 for name, gm in _BODIES.values()
}

FRAMES = ("ecliptic", "equatorial", "input")
RADIANS_PER = {"deg": math.pi / 180, "rad": 1.0, "h": math.pi / 12, "arcmin": math.pi / 10_800}
RADIANS_PER |= {"arcsec": RADIANS_PER["arcmin"] / 60, "mas": RADIANS_PER["arcmin"] / 60_000}

_SYNONYMS = {"frame": {"j2000": "equatorial"}, "origin": {"solar system barycentre": "ssb"}}
# Sorcha's and layup's kinds of orbit. B is for the barycentre.
_FORMAT = r"(?i)^B?(CART|KEP|COM)(_EQ)?$"
_SEXAGESIMAL = re.compile(
    r"'?([+-]?) ?(\d{1,3}(?:\.\d*(?= ?[hd°]))?) ?([:hd°]|(?= )|(?<= )) *"
    r"(?:(\d\d?(?:\.\d*)?) ?(?:[:m'′’]|(?= |$)|(?<= )) *"
    r"(?:(\d\d?(?:\.\d*)?) ?[s\"'′’”]{0,2})?)?"
)


def _sexagesimal(cell: str) -> tuple[float, float, str]:
    """Return a value, that of its last digit, and the mark after its first part. NaN if it is no such angle."""
    plain = (
        unicodedata.normalize("NFKC", cell[:40].replace("º", "°"))
        .lower()
        .replace(",", ".")
        .replace("–", "-")
    )
    match = _SEXAGESIMAL.fullmatch(plain)
    parts = [part for part in match.group(2, 4, 5) if part] if match else []
    if (
        not match
        or any(float(part) > 60 for part in parts[1:])
        or any("." in part for part in parts[:-1])
    ):
        return math.nan, math.nan, ""
    value = sum(float(part) / 60**place for place, part in enumerate(parts))
    digit = 10.0 ** -len(parts[-1].partition(".")[2]) / 60 ** (len(parts) - 1)
    return -value if match[1] == "-" else value, digit, match[3]


def last_digit(cells: pa.Array) -> Float[np.ndarray, " n"]:
    """Return the value of each number's last written digit."""
    pattern = r"^[^.,eE]*[.,]?(?P<decimals>\d*)[eE]?(?P<exponent>[+-]?\d{0,2})"
    parts = pc.extract_regex(pc.utf8_normalize(as_text(cells), "NFKC"), pattern)
    return 10.0 ** (
        np.nan_to_num(to_numbers(parts.field(1))) - pc.binary_length(parts.field(0)).to_numpy()
    )


def angle_unit(table: Table, key: str) -> str | None:
    """Return the unit of angle in a column's heading, if there is one."""
    units = [
        {"hms": "h", "dms": "deg", "day": "deg"}.get(unit, unit)
        for unit in table.heading(key).units
    ]
    if (
        units
        and not {*units} & {*RADIANS_PER}
        and not {*units} & {"cal", "jd", "mjd", "tdb", "utc", "tt"}
    ):
        table.log.fail(
            f"the unit of the column {shown(table.heading(key).text)} is no angle. Use deg, rad or hours."
        )
    return next((unit for unit in units if unit in RADIANS_PER), None)


def angles(table: Table, key: str, *, required: bool = True) -> Float[np.ndarray, " n"]:
    """Return a column in radians. It is in degrees unless its heading says otherwise."""
    if key not in table:
        return np.full(len(table), np.nan)
    if (unit := angle_unit(table, key)) is None:
        table.assume("unit", "angles were taken as degrees")
    table.cells(key, f"in {unit or 'deg'}")
    return table.numbers(key, required=required) * RADIANS_PER[unit or "deg"]


def directions(table: Table, key: str) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Return "ra" or "dec" in radians, and the value of the last digit. A sexagesimal "ra" is in hours."""
    if key not in table:
        return np.full(len(table), np.nan), np.full(len(table), np.nan)
    cells, unit = table.cells(key), angle_unit(table, key)
    text = as_text(cells)
    if {"hms", "dms"} & {*table.heading(key).units}:
        cells = text = pc.replace_substring_regex(
            text, r"^([+-]?\d\d)(\d\d)(\d\d([.,]\d*)?)$", r"\1:\2:\3"
        )
        heading = table.heading(key).text
        table.reject(
            matches(text, r"^[+-]?[\d.,]+$"),
            f"{heading} is one number, not three. Write it like 03:01:01.5.",
        )
    values, digits = to_numbers(cells, table.decimal_comma), last_digit(text)
    scale = np.full(len(table), RADIANS_PER[unit or "deg"])
    worded = np.isnan(values) & filled(text) & ~matches(text, r"^[+-]?[\d.,]*$")
    for row, cell in zip(np.flatnonzero(worded), text.filter(worded).to_pylist(), strict=True):
        values[row], digits[row], mark = _sexagesimal(cell)
        hours = mark == "h" or (key == "ra" and mark not in ("d", "°") and unit != "deg")
        scale[row] = RADIANS_PER["h" if hours else "deg"]
    table.parse(pc.if_else(np.isnan(values), text, "0"), table.heading(key).text)
    table.cells(key, "in sexagesimal" if worded.any() else f"in {unit or 'deg'}")
    if unit is None and not worded.all():
        table.assume("unit", "angles were taken as degrees")
    if not (np.nan_to_num(values) % 1).any():
        table.assume("angle", f"{shown(table.heading(key).text)} was taken as the whole of it")
    return values * scale, digits * scale


def length_unit(table: Table, key: str) -> str | None:
    """Return the unit of length in a column's heading, if there is one."""
    heading = table.heading(key)
    known = [unit for unit in heading.units if unit in AU_PER]
    if len({*known}) > 1 or any(
        re.match(r"x?\d|[mb]illion|thousand|mio$|[kg]$", word) for word in heading.unread
    ):
        return " ".join(heading.unread + heading.units)  # neither "1e6 km" nor "Mkm" is km
    unknown = [unit for unit in heading.units + heading.unread if unit not in DAYS_PER]
    return next(iter(known + unknown), None)


def time_unit(table: Table, key: str) -> str | None:
    """Return the unit of time in a column's heading, if there is one."""
    return next((unit for unit in table.heading(key).units if unit in DAYS_PER), None)


def length_factor(table: Table, key: str, default: str | None, wanted: str | None) -> float:
    """Return what converts a column to the unit `wanted`. A heading with no unit means `default`."""
    unit = length_unit(table, key) or default
    per = time_unit(table, key)
    table.cells(
        key, f"in {unit}{f'/{per}' if per else ''}" if unit else "with no unit in its heading"
    )
    if unit == wanted:
        return 1.0
    if unit not in AU_PER or wanted not in AU_PER:
        table.log.fail(
            f"the unit of the column {shown(table.heading(key).text)} is unknown. Use au, km or m."
        )
    return AU_PER[unit] / AU_PER[wanted]


def _names_in(table: Table, heading: Heading) -> pa.Array:
    names = as_text(table.columns[heading.index])
    if heading.word in ("fullname", "targetname"):
        # JPL pads these, and brackets a designation that stands alone.
        names = pc.replace_substring_regex(pc.utf8_trim_whitespace(names), r"^\(([^()]*)\)$", r"\1")
    return names


def compare_objects(table: Table, chosen: Heading, names: pa.Array, other: Heading) -> None:
    """Say so if another column of names parts the rows into other objects. One that never repeats may number them."""
    cells = as_text(table.columns[other.index])
    pairs = pc.binary_join_element_wise(as_text(names), cells, pa.scalar("\n", cells.type))
    ours, theirs, both = (
        len(pc.unique(column.filter(filled(cells)))) for column in (names, cells, pairs)
    )
    if chosen.rank[0] and theirs < filled(cells).sum() and not ours == theirs == both:
        table.name_rival(chosen, other, "name")


def row_names(table: Table, *, grouped: bool) -> Shaped[np.ndarray, " n"] | None:
    """Return each row's best name, or None if no column holds names. With `grouped`, an object has many rows."""
    headings = [
        one for key in ("name", "permid", "provid", "trksub") for one in table.headings.get(key, [])
    ]
    columns = {
        heading: _names_in(table, heading)
        for heading in sorted(headings, key=lambda one: one.word in WEAK_NAMES)
    }
    if grouped:
        # An "id" that never repeats numbers the rows, and names no object.
        columns = {
            heading: cells
            for heading, cells in columns.items()
            if heading.word not in WEAK_NAMES
            or not heading.rank[0]
            or len(pc.unique(cells)) < len(cells)
        }
    if not columns:
        table.assume(
            "object",
            "all rows were taken as one object"
            if grouped
            else "the orbits were named by their rows",
        )
        return None
    (best, names), *others = columns.items()
    # pandas writes a column twice if it is the index too.
    twins = [cells for heading, cells in others if heading.text == best.text]
    if best.twice and not (twins and all(cells.equals(names) for cells in twins)):
        table.log.fail(
            f"two columns are named {shown(best.text)}. Rename one, or give --column NUMBER=ignore."
        )
    table.use(best)
    if grouped:
        table.assume("fragment", f"{shown(best.text)} alone tells the objects apart")
        if 1 < len(names) == len(pc.unique(names)):
            table.assume("object", f"by {shown(best.text)}, each row is another object")
    for heading, cells in others:
        if not filled(names).all():
            table.use(heading)
            names = pc.if_else(filled(names), names, cells)
        elif grouped:
            compare_objects(table, best, names, heading)
    table.reject(
        matches(names, r"^\d[.,]\d+[eE]\+1\d$"),
        f"{best.text} is a long number that has lost its last digits. Export the column as text.",
    )
    return table.names(unescape_text(names) if table.layout else names)


def _label(key: str, cell: str) -> str:
    plain = " ".join(cell.lower().replace("_", " ").replace("barycenter", "barycentre").split())
    # A centre may be a NAIF code, alone or as Horizons writes it: 399, 500@399, Earth (399). Ceres (1) is not one.
    if key == "origin" and (
        code := re.fullmatch(r"(?:(?:500)?@|([a-z -]+?) ?\()?([0-9]{1,3})\)?", plain)
    ):
        body = ORIGINS.get(int(code[2]), plain)
        return body if code[1] is None or _label(key, code[1]) == body else plain
    words = [word for word in words_of(plain) if LABELS.get(word) != ""]
    if len(words) == 1 and words[0] in LABELS:
        found = [
            label for label in LABELS[words[0]].split() if (label in FRAMES) == (key == "frame")
        ]
        return found[0] if found else plain
    return _SYNONYMS[key].get(plain, plain if plain in GM else cell.strip().lower())


def stated_label(table: Table, key: str, quantities: tuple[str, ...]) -> str | None:
    """Return the "frame" or "origin" that a table gives: in a column, by its FORMAT, or in the headings named."""
    sources: dict[str, str] = {}
    for heading in (table.heading(one) for one in quantities if one in table):
        sources |= {
            label: heading.text for label in heading.labels if (label in FRAMES) == (key == "frame")
        }
    given = as_text(table.columns[table.heading("format").index]) if "format" in table else None
    if given is not None and (
        (table.dialect and table.dialect.mjd) or matches(given, _FORMAT).any()
    ):
        kinds = pc.utf8_upper(table.text("format"))
        table.reject(
            ~matches(kinds, _FORMAT),
            lambda row: (
                f"FORMAT is {shown(kinds[row])}. Use CART, KEP or COM, with B before it for the barycentre."
            ),
        )
        for kind in pc.unique(kinds.filter(table.good)).to_pylist():
            frame, origin = (
                "equatorial" if kind.endswith("_EQ") else "ecliptic",
                "ssb" if kind[0] == "B" else "sun",
            )
            sources[frame if key == "frame" else origin] = table.heading("format").text
    blank = False
    if key in table:
        cells = table.text(key).filter(table.good)
        blank = bool(missing(cells).any())
        sources |= {
            _label(key, cell): table.heading(key).text
            for cell in pc.unique(cells.filter(~missing(cells))).to_pylist()
        }
    if len(sources) > 1 or (blank and sources.keys() - {"ecliptic", "sun"}):
        table.log.fail(
            f"the rows disagree in their {key}: {listed([*sources, *[''] * blank], 2)}, "
            f"by {listed([*dict.fromkeys(sources.values())])}. "
            "Put them in separate files."
        )
    label = next(iter(sources), None)
    if key == "frame" and label is not None and label not in FRAMES:
        table.log.fail(
            f"{shown(sources[label])} gives the frame {shown(label)}, which is unknown. Use one of {', '.join(FRAMES)}."
        )
    return label


def check_equinox(table: Table) -> None:
    """Reject the rows whose axes are not those of J2000."""
    cells = table.text("equinox")
    other = ~matches(cells, r"(?i)^(J?2000([.,]0*)?|ICR[FS])$") & ~missing(cells)
    table.reject(other, "the equinox is not J2000. Convert it.")
