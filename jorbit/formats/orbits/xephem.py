"""Reading XEphem's format (.edb), in which the MPC serves orbits for planetarium programs."""

import re

from jorbit.errors import InputError
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import shown
from jorbit.records.orbits import Orbits

RECORD = re.compile(r"[^,#]+, *(e *(,[ \d.eE+-]*){7}|[hp] *), *\d\d?/ ?[\d.]+/-?\d+[^,]*,")

# The fields after the name and the type, for an ellipse, a hyperbola and a parabola. A magnitude
# and its slope come last.
_FIELDS = {
    "e": (
        "i_deg",
        "node_deg",
        "peri_deg",
        "a_au",
        "daily motion",
        "e",
        "ma_deg",
        "epoch_tt",
        "equinox",
    ),
    "h": ("tp_tt", "i_deg", "node_deg", "peri_deg", "e", "q_au", "equinox"),
    "p": ("tp_tt", "i_deg", "peri_deg", "q_au", "node_deg", "equinox"),
}
_OTHER_TYPES = {"f": "fixed-object", "B": "binary-star", "E": "Earth-satellite", "P": "planet"}


def read_xephem(text: Text) -> Orbits:
    """Read the heliocentric orbits, and count the other objects."""
    log = text.log
    records = {}
    for number, line in enumerate(str(text).split("\n"), 1):
        if re.match(r"\s*([#*!]|$)", line):
            continue
        # After a bar come other names, or the dates between which the elements hold.
        cells = [cell.partition("|")[0].strip() for cell in line.split(",")]
        name, *fields = cells
        kind, *values = fields or [""]
        if kind in _OTHER_TYPES:
            log.skip(_OTHER_TYPES[kind])
            continue
        try:
            records[number] = _record(name, kind, values)
        except InputError as error:
            log.bad(number, str(error))
    log.check(len(records), "orbits")
    return table_orbits(record_table(list(records.values()), log, list(records)))


def _record(name: str, kind: str, values: list[str]) -> dict[str, str]:
    """Return one line's values under the headings of a table."""
    if kind not in _FIELDS or len(values) < len(_FIELDS[kind]):
        raise InputError(
            "the line is not a whole orbit of XEphem's type e, h or p. Restore or remove it."
        )
    labels = _FIELDS[kind]
    record = {"name": name, "e": "1"} | dict(zip(labels, values, strict=False))
    record.pop("daily motion", None)
    date_label = "epoch_tt" if kind == "e" else "tp_tt"
    date = re.fullmatch(r"(\d\d?)/ ?([\d.]+)/(\d{4})", record[date_label])
    if date is None:
        raise InputError(
            f"the date {shown(record[date_label])} is not month/day/year. "
            "Write it like 1/31.5/2024."
        )
    month, day, year = date.groups()
    record[date_label] = f"{year}-{month}-{day}"
    # A prefix names the system: H and G for an asteroid, or g and k for a comet.
    magnitude, slope, *_ = [*values[len(labels) :], "", ""]
    as_comet = magnitude.startswith("g") or (kind != "e" and not magnitude.startswith("H"))
    record["M1" if as_comet else "H"] = magnitude.lstrip("gH ")
    record["comet slope" if as_comet else "G"] = slope.lstrip("kG ")
    return record
