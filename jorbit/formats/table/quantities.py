"""Read a table's angles, lengths, names, frame and centre, as its headings and cells give them."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from jorbit.constants import AU_KM, AU_PER, DAY_S, DAYS_PER, GM_SOLAR_SYSTEM, GM_SUN
from jorbit.formats.table.cells import as_text, filled, matches, missing, to_numbers, unescape_text
from jorbit.formats.table.headings import Heading, words_of
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.sexagesimal import read_sexagesimal
from jorbit.formats.table.table import Table
from jorbit.formats.table.vocabulary import LABELS, NAME_KEYS, WEAK_NAMES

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
"""The name of each centre, by its NAIF code."""
GM = {"ssb": GM_SOLAR_SYSTEM, "sun": GM_SUN} | {
    name: gm * DAY_S**2 / AU_KM**3 for name, gm in _BODIES.values()
}
"""The gravitational parameter of each centre in au³/day², by its name."""

FRAMES = ("ecliptic", "equatorial", "input")
RADIANS_PER = {"deg": math.pi / 180, "rad": 1.0, "h": math.pi / 12, "arcmin": math.pi / 10_800}
RADIANS_PER |= {"arcsec": RADIANS_PER["arcmin"] / 60, "mas": RADIANS_PER["arcmin"] / 60_000}

_SYNONYMS = {"frame": {"j2000": "equatorial"}, "origin": {"solar system barycentre": "ssb"}}
# Sorcha's and layup's kinds of orbit. B is for the barycentre.
_FORMAT = r"(?i)^B?(CART|KEP|COM)(_EQ)?$"
# A NAIF code, alone or as Horizons writes it: 399, 500@399, Earth (399).
_NAIF_CODE = r"(?:(?:500)?@|(?P<name>[a-z -]+?) ?\()?(?P<code>[0-9]{1,3})\)?"
# What these mean in the heading of an angle. The vocabulary reads d as a day.
_AS_ANGLE_UNIT = {"hms": "h", "dms": "deg", "day": "deg"}
_DATE_WORDS = ("cal", "jd", "mjd", "tdb", "utc", "tt")
_MULTIPLIER = r"x?\d|[mb]illion|thousand|mio$|[kg]$"
_ROUNDED_BY_SPREADSHEET = r"^\d[.,]\d+[eE]\+1\d$"


def last_digit(cells: pa.Array) -> Float[np.ndarray, " n"]:
    """Return the value of each number's last written digit."""
    pattern = r"^[^.,eE]*[.,]?(?P<decimals>\d*)[eE]?(?P<exponent>[+-]?\d{0,2})"
    parts = pc.extract_regex(pc.utf8_normalize(as_text(cells), "NFKC"), pattern)
    exponent = np.nan_to_num(to_numbers(parts.field("exponent")))
    decimals = pc.binary_length(parts.field("decimals")).to_numpy()
    return 10.0 ** (exponent - decimals)


def angle_unit(table: Table, key: str) -> str | None:
    """Return the unit of angle in a column's heading, if there is one."""
    heading = table.heading(key)
    units = [_AS_ANGLE_UNIT.get(unit, unit) for unit in heading.units]
    unit = next((unit for unit in units if unit in RADIANS_PER), None)
    if units and unit is None and not heading.has_unit(*_DATE_WORDS):
        table.log.fail(
            f"the unit of the column {shown(heading.text)} is no angle. Use deg, rad or hours."
        )
    return unit


def angles(table: Table, key: str, *, required: bool = True) -> Float[np.ndarray, " n"]:
    """Return a column in radians. It is in degrees unless its heading says otherwise."""
    if key not in table:
        return np.full(len(table), np.nan)
    unit = angle_unit(table, key)
    if unit is None:
        table.assume("unit", "angles were taken as degrees")
        unit = "deg"
    table.cells(key, f"in {unit}")
    return table.numbers(key, required=required) * RADIANS_PER[unit]


def _with_colons(table: Table, heading: Heading, cells: pa.Array) -> pa.Array:
    """Return hhmmss.s or ddmmss.s as text with colons, and reject any other plain number."""
    packed = r"^([+-]?\d\d)(\d\d)(\d\d([.,]\d*)?)$"
    text = pc.replace_substring_regex(as_text(cells), packed, r"\1:\2:\3")
    table.reject(
        matches(text, r"^[+-]?[\d.,]+$"),
        f"{heading.text} is one number, not three. Write it like 03:01:01.5.",
    )
    return text


def directions(table: Table, key: str) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Return the column "ra" or "dec", and the value of each last written digit, in radians.

    A plain number is in degrees and a sexagesimal "ra" in hours, unless the table says otherwise.
    """
    if key not in table:
        return np.full(len(table), np.nan), np.full(len(table), np.nan)
    heading = table.heading(key)
    cells = table.use(heading)
    unit = angle_unit(table, key)
    if heading.has_unit("hms", "dms"):
        cells = _with_colons(table, heading, cells)
    text = as_text(cells)
    values = to_numbers(cells, table.decimal_comma)
    digits = last_digit(text)
    radians_per = np.full(len(table), RADIANS_PER[unit or "deg"])

    sexagesimal = np.isnan(values) & filled(text) & ~matches(text, r"^[+-]?[\d.,]*$")
    hours_by_default = key == "ra" and unit != "deg"
    written = text.filter(sexagesimal).to_pylist()
    for row, cell in zip(np.flatnonzero(sexagesimal), written, strict=True):
        angle = read_sexagesimal(cell)
        values[row] = angle.value
        digits[row] = angle.last_digit
        in_hours = angle.mark == "h" or (hours_by_default and angle.mark not in ("d", "°"))
        radians_per[row] = RADIANS_PER["h" if in_hours else "deg"]
    # This rejects the rows that are still unread, each with its reason.
    table.parse(pc.if_else(np.isnan(values), text, "0"), heading.text)

    table.use(heading, "in sexagesimal" if sexagesimal.any() else f"in {unit or 'deg'}")
    if unit is None and not sexagesimal.all():
        table.assume("unit", "angles were taken as degrees")
    if not (np.nan_to_num(values) % 1).any():
        table.assume("angle", f"{shown(heading.text)} was taken as the whole of it")
    return values * radians_per, digits * radians_per


def length_unit(table: Table, key: str) -> str | None:
    """Return the unit of length in a column's heading, or the unknown words in its place."""
    heading = table.heading(key)
    known = [unit for unit in heading.units if unit in AU_PER]
    has_multiplier = any(re.match(_MULTIPLIER, word) for word in heading.unread)
    if has_multiplier or len(set(known)) > 1:
        return " ".join(heading.unread + heading.units)  # neither "1e6 km" nor "Mkm" is km
    unknown = [unit for unit in heading.units + heading.unread if unit not in DAYS_PER]
    return next(iter(known + unknown), None)


def time_unit(table: Table, key: str) -> str | None:
    """Return the unit of time in a column's heading, if there is one."""
    return next((unit for unit in table.heading(key).units if unit in DAYS_PER), None)


def length_factor(table: Table, key: str, default: str | None, wanted: str | None) -> float:
    """Return the factor from a column's unit of length to `wanted`. No unit means `default`."""
    unit = length_unit(table, key) or default
    per = time_unit(table, key)
    if not unit:
        how = "with no unit in its heading"
    elif per:
        how = f"in {unit}/{per}"
    else:
        how = f"in {unit}"
    table.cells(key, how)
    if unit == wanted:
        return 1.0
    if unit not in AU_PER or wanted not in AU_PER:
        table.log.fail(
            f"the unit of the column {shown(table.heading(key).text)} is unknown. Use au, km or m."
        )
    return AU_PER[unit] / AU_PER[wanted]


def _name_columns(table: Table, *, grouped: bool) -> dict[Heading, pa.Array]:
    """Return the columns that may name the objects, as text, the best first."""
    headings = [heading for key in NAME_KEYS for heading in table.headings.get(key, [])]
    columns = {}
    for heading in sorted(headings, key=lambda one: one.word in WEAK_NAMES):
        names = as_text(table.columns[heading.index])
        if heading.word in ("fullname", "targetname"):
            # JPL pads these, and brackets a designation that stands alone.
            names = pc.utf8_trim_whitespace(names)
            names = pc.replace_substring_regex(names, r"^\(([^()]*)\)$", r"\1")
        is_weak = heading.word in WEAK_NAMES and not heading.named_by_user
        if grouped and is_weak and len(pc.unique(names)) == len(names):
            continue  # an "id" that never repeats numbers the rows, and names no object
        columns[heading] = names
    return columns


def compare_objects(table: Table, chosen: Heading, names: pa.Array, other: Heading) -> None:
    """Say so if the column `other` groups the rows into other objects than `names` does."""
    if chosen.named_by_user:
        return
    cells = as_text(table.columns[other.index])
    has_value = filled(cells)

    def distinct(column: pa.Array) -> int:
        return len(pc.unique(column.filter(has_value)))

    groups = distinct(cells)
    if groups == has_value.sum():
        return  # a column that never repeats may number the rows
    pairs = pc.binary_join_element_wise(as_text(names), cells, pa.scalar("\n", cells.type))
    if not distinct(names) == groups == distinct(pairs):
        table.name_rival(chosen, other, "name")


def row_names(table: Table, *, grouped: bool) -> Shaped[np.ndarray, " n"] | None:
    """Return each row's best name, or None if no column holds names.

    With `grouped` an object has many rows, as in a table of observations.
    """
    columns = _name_columns(table, grouped=grouped)
    if not columns:
        if grouped:
            table.assume("object", "all rows were taken as one object")
        else:
            table.assume("object", "the orbits were named by their rows")
        return None
    best, *others = columns
    names = columns[best]
    # pandas writes a column twice if it is the index too.
    twins = [columns[other] for other in others if other.text == best.text]
    if best.twice and not (twins and all(twin.equals(names) for twin in twins)):
        table.log.fail(
            f"two columns are named {shown(best.text)}. Rename one, or give --column NUMBER=ignore."
        )
    table.use(best)
    if grouped:
        table.assume("fragment", f"{shown(best.text)} alone tells the objects apart")
        if 1 < len(names) == len(pc.unique(names)):
            table.assume("object", f"by {shown(best.text)}, each row is another object")
    for other in others:
        if not filled(names).all():
            table.use(other)
            names = pc.if_else(filled(names), names, columns[other])
        elif grouped:
            compare_objects(table, best, names, other)
    table.reject(
        matches(names, _ROUNDED_BY_SPREADSHEET),
        f"{best.text} is a long number that has lost its last digits. Export the column as text.",
    )
    return table.names(unescape_text(names) if table.layout else names)


def _of_kind(key: str, labels: Sequence[str]) -> list[str]:
    """Return the frames among `labels` if `key` is "frame", and else the centres."""
    if key == "frame":
        return [label for label in labels if label in FRAMES]
    return [label for label in labels if label not in FRAMES]


def _standard_label(key: str, cell: str) -> str:
    """Return jorbit's name for the "frame" or "origin" in a cell, or else the cell's own text."""
    plain = " ".join(cell.lower().replace("_", " ").replace("barycenter", "barycentre").split())
    naif = re.fullmatch(_NAIF_CODE, plain) if key == "origin" else None
    if naif:
        body = ORIGINS.get(int(naif["code"]), plain)
        # In "Ceres (1)" the number is no NAIF code.
        name_agrees = naif["name"] is None or _standard_label(key, naif["name"]) == body
        return body if name_agrees else plain
    words = [word for word in words_of(plain) if LABELS.get(word) != ""]
    if len(words) == 1 and words[0] in LABELS:
        found = _of_kind(key, LABELS[words[0]].split())
        return found[0] if found else plain
    if plain in _SYNONYMS[key]:
        return _SYNONYMS[key][plain]
    return plain if plain in GM else cell.strip().lower()


def _labels_by_format(table: Table, key: str) -> list[str]:
    """Return the frames or the centres that the FORMAT column of Sorcha and layup implies."""
    if "format" not in table:
        return []
    given = as_text(table.columns[table.heading("format").index])
    expected = table.dialect is not None and table.dialect.mjd
    if not (expected or matches(given, _FORMAT).any()):
        return []
    kinds = pc.utf8_upper(table.text("format"))

    def cause(row: int) -> str:
        return (
            f"FORMAT is {shown(kinds[row])}. Use CART, KEP or COM, with B before it for the "
            "barycentre."
        )

    table.reject(~matches(kinds, _FORMAT), cause)
    present = pc.unique(kinds.filter(table.good)).to_pylist()
    if key == "frame":
        return ["equatorial" if kind.endswith("_EQ") else "ecliptic" for kind in present]
    return ["ssb" if kind.startswith("B") else "sun" for kind in present]


def stated_label(table: Table, key: str, quantities: tuple[str, ...]) -> str | None:
    """Return the "frame" or the "origin" that a table states, or None if it states none.

    It may do so in the headings of `quantities`, by its FORMAT, or in a column. All must agree.
    """
    sources: dict[str, str] = {}  # the heading that gives each label
    for quantity in quantities:
        if quantity in table:
            heading = table.heading(quantity)
            sources |= dict.fromkeys(_of_kind(key, heading.labels), heading.text)
    for implied in _labels_by_format(table, key):
        sources[implied] = table.heading("format").text
    has_blanks = False
    if key in table:
        cells = table.text(key).filter(table.good)
        has_blanks = bool(missing(cells).any())
        for cell in pc.unique(cells.filter(~missing(cells))).to_pylist():
            sources[_standard_label(key, cell)] = table.heading(key).text

    # A blank agrees only with the defaults.
    if len(sources) > 1 or (has_blanks and sources.keys() - {"ecliptic", "sun"}):
        labels = [*sources, ""] if has_blanks else list(sources)
        headings = list(dict.fromkeys(sources.values()))
        table.log.fail(
            f"the rows disagree in their {key}: {listed(labels, most=2)}, by {listed(headings)}. "
            "Put them in separate files."
        )
    label = next(iter(sources), None)
    if key == "frame" and label is not None and label not in FRAMES:
        table.log.fail(
            f"{shown(sources[label])} gives the frame {shown(label)}, which is unknown. Use one of "
            f"{', '.join(FRAMES)}."
        )
    return label


def check_equinox(table: Table) -> None:
    """Reject the rows whose axes are not those of J2000."""
    cells = table.text("equinox")
    other = ~matches(cells, r"(?i)^(J?2000([.,]0*)?|ICR[FS])$") & ~missing(cells)
    table.reject(other, "the equinox is not J2000. Convert it.")
