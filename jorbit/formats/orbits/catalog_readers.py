"""Reading the fixed-width catalogues: the MPC's MPCORB and CometEls, and JPL's element tables.

Their epochs are TT and are taken as TDB. The two differ by under 2 ms, far below the last digit.
"""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jorbit.constants import GM_SUN, MJD_ZERO
from jorbit.dates import day_start
from jorbit.designations import BASE62, readable, unpack
from jorbit.formats.orbits.elements import cometary_states, keplerian_states, orbits_from_rows
from jorbit.formats.orbits.parameters import K1_PER_SLOPE
from jorbit.formats.table.cells import Rows, filled, matches, split_days, to_numbers
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import shown
from jorbit.records.orbits import Orbits

# These recognise a file by its run of fields. They do not fix the columns, so that a file whose
# columns have moved is still recognised, and told so.
MPCORB = re.compile(r"^.{1,24}\s[A-L]\d\d[1-9A-C][1-9A-V](\s+-?\d+\.\d+){7}")
COMET_ELS = re.compile(r"^.{2,18}\s-?\d{1,4} [ \d]\d +\d\d?\.\d+(\s+\d+\.\d+){5}")
JPL_COMETS = re.compile(r"^.{4,50}\s-?\d+(\s+\d*\.\d+){5}\s+-?\d{5,8}\.\d+(\s+[^\s.]|\s*$)")
JPL_ASTEROIDS = re.compile(
    r"^.{4,50}\s-?\d+\s+-?\d*\.\d+(\s+\d*\.\d+){4}\s+-?\d{1,3}\.\d+(\s+-?\d*\.\d+){2}"
)

# The gaps between fields, and the end of the last one. Poor orbits leave decimals blank.
_MPCORB_GAPS = r"^.{25} .{9} .{10} .{10} .{10} .{10} .{11} (.{3}\..{7}|.{10}\d)"
_COMET_ELS_GAPS = r"^.{18} .. .{7} .{9} .{9} .{9} .{9} .{4}\..{4}( |\n|$)"
# A line with this many long decimals is a record, however broken, and no part of a header.
_LONG_DECIMAL = re.compile(r"\d\.\d{4}")
_DECIMALS_IN_RECORD = 3


class _Records(Rows):
    """The lines of a catalogue, of which the header and the blank ones are never good."""

    def __init__(self, text: Text, record: re.Pattern[str]) -> None:
        super().__init__(text.log, np.arange(1, len(text.lines) + 1))
        self.lines = text.lines
        self.ascii = text.data.isascii()
        first = next(index for index, line in enumerate(text.head) if record.match(line))
        self.good[:first] = [
            len(_LONG_DECIMAL.findall(line)) >= _DECIMALS_IN_RECORD for line in text.head[:first]
        ]
        # Most records start with a packed designation, which spares them the slower pattern.
        plain = pc.ascii_is_alnum(self.field(1, 5)).to_numpy(zero_copy_only=False)
        others = np.flatnonzero(~plain)
        self.good[others] &= ~matches(self.lines.take(others), r"^\s*(#|[\s-]*$)")

    def check_columns(self, gaps: str, name: str) -> None:
        """Reject the lines that do not have a format's gaps between their fields."""
        lines = self.lines.view(pa.large_binary()) if self.ascii else self.lines
        self.reject(
            ~matches(lines, gaps),
            f"the line is cut short, or its fields are not in the columns of {name}. "
            "Restore or remove it.",
        )

    def field(self, first: int, last: int) -> pa.Array:
        """Return the trimmed text in these columns, counted from 1 as the MPC does."""
        if self.ascii:
            raw = self.lines.view(pa.large_binary())
            cells = pc.binary_slice(raw, first - 1, last).view(pa.large_string())
        else:
            cells = pc.utf8_slice_codeunits(self.lines, first - 1, last)
        return pc.ascii_trim_whitespace(cells)

    def numbers(
        self, cells: pa.Array, label: str, *, required: bool = True
    ) -> Float[np.ndarray, " n"]:
        """Return cells as numbers, and reject the good rows that hold none."""
        # One word of the header would send the whole column down the slow path.
        if not self.good.all():
            cells = pc.if_else(self.good, cells, "0")
        return self.parse(cells, label, required=required)

    def column(
        self, first: int, last: int, label: str, *, required: bool = True
    ) -> Float[np.ndarray, " n"]:
        """Return the numbers in these columns, which messages call `label`."""
        label = f"{label} (columns {first}-{last})"
        return self.numbers(self.field(first, last), label, required=required)

    def lenient_column(self, first: int, last: int) -> Float[np.ndarray, " n"]:
        """Return the numbers in these columns, with NaN for anything else. No row is rejected."""
        return to_numbers(pc.if_else(self.good, self.field(first, last), ""))

    def object_names(
        self, given: pa.Array, packed: pa.Array, read: Callable[[str], str]
    ) -> np.ndarray:
        """Return the readable names, unpacking the designation of a row that has none."""
        absent = self.good & ~filled(given)
        if absent.any():
            unpacked = pa.array(
                [read(one) for one in packed.filter(absent).to_pylist()], given.type
            )
            given = pc.replace_with_mask(given, absent, unpacked)
        self.reject(~filled(given), "the designation is blank. Fill it in, or remove the row.")
        return self.names(given)


def packed_epochs(cells: pa.Array) -> Float[np.ndarray, " n"]:
    """Return the Julian dates of the MPC's packed dates, such as K239D. Others give NaN."""
    distinct = pc.dictionary_encode(cells)
    dates = np.full((3, len(distinct.dictionary)), np.nan)
    for index, packed in enumerate(distinct.dictionary.to_pylist()):
        if re.fullmatch(r"[A-Z][0-9]{2}[1-9A-C][1-9A-V]", packed):
            century, month, day = (BASE62.index(packed[place]) for place in (0, 3, 4))
            dates[:, index] = 100 * century + int(packed[1:3]), month, day
    return day_start(*dates)[distinct.indices.to_numpy()]


def read_mpcorb(text: Text) -> Orbits:
    """Read the MPC's export format for minor planets."""
    rows = _Records(text, MPCORB)
    rows.check_columns(_MPCORB_GAPS, "MPCORB")
    packed = rows.field(21, 25)
    epoch = packed_epochs(packed)
    rows.reject(
        np.isnan(epoch),
        lambda row: f"the epoch {shown(packed[row])} is not a packed date. Correct it.",
    )
    h = rows.column(8, 13, "H", required=False)
    g = rows.column(14, 19, "G", required=False)
    anomaly = np.radians(rows.column(27, 35, "the mean anomaly"))
    i = rows.column(59, 68, "the inclination")
    node = rows.column(48, 57, "the node")
    peri = rows.column(37, 46, "the argument of perihelion")
    angles = np.radians([i, node, peri])
    e = rows.column(70, 79, "the eccentricity")
    a = rows.column(93, 103, "the semi-major axis")
    name = rows.object_names(rows.field(167, 194), rows.field(1, 7), readable)
    rows.reject(e == 1, "a mean anomaly cannot place a body on a parabola. Give cometary elements.")
    state = keplerian_states(rows, rows.good, a, e, angles, anomaly, GM_SUN)
    return orbits_from_rows(rows, name, epoch, state, GM_SUN, parameters={"h": h, "g": g})


def _compact_day(date: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the Julian date of whole numbers YYYYMMDD, whose sign belongs to the year alone."""
    size = np.abs(date)
    return day_start(np.sign(date) * (size // 10_000), size // 100 % 100, size % 100)


def _comet_name(packed: str) -> str:
    """Return the designation in columns 1-12 of CometEls, which have been trimmed."""
    numbered = re.match(r"[0-9]{1,4}[A-Z]", packed)
    field = packed if numbered else "    " + packed
    return next(filter(None, unpack(field)), "")


def read_comet_els(text: Text) -> Orbits:
    """Read the MPC's export format for comets."""
    rows = _Records(text, COMET_ELS)
    rows.check_columns(_COMET_ELS_GAPS, "CometEls")
    year = rows.column(14, 18, "the year of perihelion")
    month = rows.column(20, 21, "the month of perihelion")
    day, fraction = split_days(rows.field(23, 29), rows.column(23, 29, "the day of perihelion"))
    passage = day_start(year, month, day)
    rows.reject(np.isnan(passage), "the date of perihelion does not exist. Correct it.")
    q = rows.column(31, 39, "the perihelion distance")
    e = rows.column(41, 49, "the eccentricity")
    i = rows.column(71, 79, "the inclination")
    node = rows.column(61, 69, "the node")
    peri = rows.column(51, 59, "the argument of perihelion")
    angles = np.radians([i, node, peri])
    stated = rows.column(81, 90, "the epoch", required=False)
    epoch = np.where(np.isnan(stated), passage + fraction, _compact_day(stated))
    rows.reject(np.isnan(epoch), "the epoch is not a date YYYYMMDD. Correct it, or leave it blank.")
    name = rows.object_names(rows.field(103, 158), rows.field(1, 12), _comet_name)
    state = cometary_states(rows, rows.good, q, e, angles, (epoch - passage) - fraction, GM_SUN)
    # An orbit is not lost for the sake of its magnitude.
    m1 = rows.lenient_column(91, 95)
    k1 = K1_PER_SLOPE * rows.lenient_column(96, 101)
    return orbits_from_rows(rows, name, epoch, state, GM_SUN, parameters={"m1": m1, "k1": k1})


def _jpl_fields(
    text: Text, record: re.Pattern[str], labels: str
) -> tuple[_Records, dict[str, pa.Array]]:
    """Return the lines of a table of JPL's, and their cells under "name", "Epoch" and `labels`.

    Only the name holds spaces, and the epoch is the whole number before the decimals.
    """
    rows = _Records(text, record)
    rows.good &= ~matches(rows.lines, r"^\s*(Num|Designation)\s")
    numbers = "".join(rf"\s+(?P<{label}>\S*\.\S+)" for label in labels.split())
    found = pc.extract_regex(rows.lines, rf"^\s*(?P<name>\S.*?)\s+(?P<Epoch>-?\d+){numbers}")
    expected = ", ".join(labels.split())
    rows.reject(
        found.is_null().to_numpy(zero_copy_only=False),
        f"the line is not a name, an epoch and the numbers {expected}. Restore or remove it.",
    )
    return rows, {field.name: found.field(field.name) for field in found.type}


def read_jpl_comets(text: Text) -> Orbits:
    """Read JPL's ELEMENTS.COMET."""
    rows, cells = _jpl_fields(text, JPL_COMETS, "q e i w Node Tp")
    mjd, q, e, i, node, peri, tp = (
        rows.numbers(cells[key], key) for key in ("Epoch", "q", "e", "i", "Node", "w", "Tp")
    )
    day, fraction = split_days(pc.utf8_ltrim(cells["Tp"], "-"), np.abs(tp))
    passage = _compact_day(np.copysign(day, tp))
    rows.reject(np.isnan(passage), "Tp is not a date YYYYMMDD.ddddd. Correct it.")
    epoch = mjd + MJD_ZERO
    name = rows.names(cells["name"])
    angles = np.radians([i, node, peri])
    state = cometary_states(rows, rows.good, q, e, angles, (epoch - passage) - fraction, GM_SUN)
    return orbits_from_rows(rows, name, epoch, state, GM_SUN)


def read_jpl_asteroids(text: Text) -> Orbits:
    """Read JPL's ELEMENTS.NUMBR and ELEMENTS.UNNUM."""
    rows, cells = _jpl_fields(text, JPL_ASTEROIDS, "a e i w Node M H G")
    mjd, a, e, i, node, peri, anomaly, h, g = (
        rows.numbers(cells[key], key)
        for key in ("Epoch", "a", "e", "i", "Node", "w", "M", "H", "G")
    )
    name = rows.names(cells["name"])
    angles = np.radians([i, node, peri])
    state = keplerian_states(rows, rows.good, a, e, angles, np.radians(anomaly), GM_SUN)
    return orbits_from_rows(rows, name, mjd + MJD_ZERO, state, GM_SUN, parameters={"h": h, "g": g})
