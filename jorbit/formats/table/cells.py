"""Turn columns of text into arrays of numbers and names, and trace each bad row to its line."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.formats.table.reporting import MAX_LISTED, Log, shown

MAX_NAME_LENGTH = 120  # NumPy gives every name the room of the longest

_NAME_BLOCK = 1 << 14  # names that are converted at once
# Days. A fraction that differs by more is not a finer reading of the same number.
_FRACTION_TOLERANCE = 1e-6
_NUMBER = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_PLAIN_DECIMAL = r"^\d+\.\d+$"
_MISSING = r"(?i)^(|nan|nat|<na>|n/?a|n\.a\.|#n/a|null|none|-+|\\N)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}"  # the digits before a number's first thousands separator
_DECIMAL_COMMA = re.compile(
    r"(?![+-]?[1-9]\d{0,2},\d{3}$)[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?"
)

# Spreadsheets run a cell that starts like a formula, unless an apostrophe comes first. Counting the
# apostrophes already there makes the escape reversible, and leaves 'Oumuamua alone.
_FORMULA = r"'*[=+\-@\s]"
# Control characters in a name are written as their Unicode pictures, or else by their codes, so
# that a row is always one line and cannot steer a terminal.
_FIRST_PICTURE = 0x2400
_CODES_WITHOUT_PICTURES = (
    *range(0x7F, 0xA0),  # delete, and the C1 controls
    # Separators of lines and paragraphs, and marks that change the direction of writing.
    0x61C,
    0x200E,
    0x200F,
    *range(0x2028, 0x202F),
    *range(0x2066, 0x206A),
)
_PICTURES = {code: chr(_FIRST_PICTURE + code) for code in range(ord(" "))}
_PICTURES |= {code: f"\\u{code:04x}" for code in _CODES_WITHOUT_PICTURES}
_CONTROL = "[" + "".join(f"\\x{{{code:x}}}" for code in _PICTURES) + "]"
_CHARACTERS = {picture: chr(code) for code, picture in _PICTURES.items()}
_PICTURE = r"[␀-␟]|\\u[0-9a-f]{4}"


def _rewrite(cells: pa.Array, pattern: str, change: Callable[[str], str]) -> pa.Array:
    """Return the cells with `change` applied to those in which a pattern is found."""
    chosen = pc.fill_null(pc.match_substring_regex(cells, pattern), False)
    if not pc.any(chosen).as_py():
        return cells
    changed = [change(cell) for cell in cells.filter(chosen).to_pylist()]
    return pc.replace_with_mask(cells, chosen, pa.array(changed, cells.type))


def escape_text(cells: pa.Array) -> pa.Array:
    """Return text that is one line, and that no spreadsheet will run as a formula."""
    cells = pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1")
    return _rewrite(cells, _CONTROL, lambda cell: cell.translate(_PICTURES))


def unescape_text(cells: pa.Array) -> pa.Array:
    """Return the text that `escape_text` was given."""

    def restore(cell: str) -> str:
        return re.sub(_PICTURE, lambda match: _CHARACTERS.get(match[0], match[0]), cell)

    cells = _rewrite(cells, _PICTURE, restore)
    return pc.replace_substring_regex(cells, f"^'({_FORMULA})", r"\1")


def as_text(cells: pa.Array) -> pa.Array:
    """Return a column as text, which is empty where there is no value."""
    return pc.fill_null(pc.cast(cells, pa.large_string()), "")


def mostly(cells: pa.Array, pattern: str) -> bool:
    """Return whether a regular expression is found in most of the cells that have a value."""
    return bool(2 * matches(cells, pattern).sum() > (~missing(cells)).sum())


def matches(cells: pa.Array, pattern: str) -> Bool[np.ndarray, " n"]:
    """Return where a regular expression is found."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def filled(cells: pa.Array) -> Bool[np.ndarray, " n"]:
    """Return where a cell is not empty."""
    return pc.binary_length(cells).to_numpy() > 0


def missing(cells: pa.Array) -> Bool[np.ndarray, " n"]:
    """Return where a cell is empty, or holds a word that programs write for no value."""
    return matches(cells, _MISSING)


def shows_decimal_comma(cell: str) -> bool:
    """Return whether a cell has a comma that cannot be a thousands separator."""
    return bool(_DECIMAL_COMMA.fullmatch(cell))


def _has_ambiguous_mark(cells: pa.Array, decimal_comma: bool) -> Bool[np.ndarray, " n"]:
    """Return where a cell is like 1,234 or 1.234, and its mark is not the file's decimal mark."""
    return matches(cells, _GROUPED + (r"\.\d{3}$" if decimal_comma else r",\d{3}$"))


def to_numbers(cells: pa.Array, decimal_comma: bool = False) -> Float[np.ndarray, " n"]:
    """Return the cells as floats, with NaN where there is no finite number."""
    if pa.types.is_floating(cells.type):
        values = cells.to_numpy(zero_copy_only=False)
    else:
        values = _text_to_numbers(cells, decimal_comma)
    return np.where(np.isfinite(values), values, np.nan)


def _text_to_numbers(cells: pa.Array, decimal_comma: bool) -> Float[np.ndarray, " n"]:
    try:
        values = _cast(cells, filled(cells))
    except pa.ArrowInvalid:
        # Respelling is slow, so it is kept for the cells that need it.
        values = _cast(cells, matches(cells, _NUMBER))
        unread = np.flatnonzero(np.isnan(values) & filled(cells))
        unusual = cells.take(unread)
        respelled = _respell(unusual)
        values[unread] = _cast(respelled, matches(respelled, _NUMBER))
        values[unread[_has_ambiguous_mark(unusual, decimal_comma)]] = np.nan
    if decimal_comma:
        values[_has_ambiguous_mark(cells, decimal_comma)] = np.nan
    return values


def _cast(cells: pa.Array, where: Bool[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the chosen cells as floats, and NaN for the others."""
    values = np.full(len(cells), np.nan)
    values[where] = pc.cast(cells if where.all() else cells.filter(where), pa.float64()).to_numpy()
    return values


def _respell(cells: pa.Array) -> pa.Array:
    """Return numbers in plain form, from the spellings of spreadsheets, locales and Fortran."""
    cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), r"\s+#.*$", "")
    spaced = matches(cells, _GROUPED + r"([ ']\d{3})+([.,]\d*)?$")
    cells = pc.if_else(spaced, pc.replace_substring_regex(cells, "[ ']", ""), cells)
    for mark, other in ((",", r"\."), (r"\.", ",")):
        # One mark groups thousands for certain if it repeats, or if the other mark follows it.
        grouped = matches(cells, rf"{_GROUPED}({mark}\d{{3}})+({other}\d*|{mark}\d{{3}})$")
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, mark, ""), cells)
    cells = pc.replace_substring_regex(cells, r"^\+([\d.,])", r"\1")
    cells = pc.replace_substring_regex(cells, r"[dD]([+-]?\d+)$", r"e\1")
    return pc.replace_substring(cells, ",", ".")


def split_days(cells: pa.Array, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, "2 n"]:
    """Return `values` as whole days and fractions, the latter with every digit of the text.

    One float holds a Julian date to 40 µs, in which a sungrazer moves by 1e-8 of its distance.
    """
    whole = np.trunc(values)
    fraction = values - whole
    if not pa.types.is_floating(cells.type):
        odd = (fraction > 0) & ~matches(cells, _PLAIN_DECIMAL)
        if odd.any():
            cells = pc.replace_with_mask(cells, odd, _respell(cells.filter(odd)))
        written = _cast(pc.utf8_ltrim(cells, "0123456789"), matches(cells, _PLAIN_DECIMAL))
        fraction = np.where(np.abs(written - fraction) < _FRACTION_TOLERANCE, written, fraction)
    return np.stack([whole, fraction])


class Rows:
    """The rows of a file: where each came from, and whether it is still good."""

    def __init__(
        self, log: Log, line: Int[np.ndarray, " n"], *, decimal_comma: bool = False
    ) -> None:
        self.log = log
        self.line = line
        self.decimal_comma = decimal_comma
        self.good = np.ones(len(line), bool)

    def __len__(self) -> int:
        return len(self.line)

    def reject(
        self, where: Bool[np.ndarray, " n"] | np.bool_, cause: str | Callable[[int], str]
    ) -> None:
        """Drop rows as broken. A row is reported once, for its first fault."""
        rows = np.flatnonzero(where & self.good)
        self.good[rows] = False
        for row in rows[:MAX_LISTED]:
            self.log.bad(self.line[row], cause if isinstance(cause, str) else cause(int(row)))
        self.log.bad_count += len(rows[MAX_LISTED:])

    def skip(self, where: Bool[np.ndarray, " n"], kind: str) -> None:
        """Drop rows that are sound, but of no use here."""
        self.log.skip(kind, int((where & self.good).sum()))
        self.good &= ~where

    def parse(
        self, cells: pa.Array, label: str, *, required: bool = True
    ) -> Float[np.ndarray, " n"]:
        """Return a column of numbers, rejecting the rows that hold anything else.

        `label` names the column in messages. Without `required`, a blank gives NaN and is kept.
        """
        values = to_numbers(cells, self.decimal_comma)
        unread = np.isnan(values)
        if not unread.any():
            return values
        cells = as_text(cells)

        def cause(row: int) -> str:
            cell = cells[row].as_py()
            if not cell:
                return f"{label} is blank. Fill it in, or remove the row."
            if _has_ambiguous_mark(cells[row : row + 1], self.decimal_comma)[0]:
                return (
                    f"{label} is {shown(cell)}, whose mark could be a decimal mark or a thousands "
                    "separator. Write all numbers with a decimal point and no grouping."
                )
            return (
                f"{label} is {shown(cell)}, which is not a finite number. Correct it, or remove "
                "the row."
            )

        self.reject(unread if required else unread & ~missing(cells), cause)
        return values

    def names(self, cells: pa.Array) -> Shaped[np.ndarray, " n"]:
        """Return a column of names as a NumPy array of text."""
        lengths = pc.utf8_length(cells).to_numpy()
        self.reject(
            lengths > MAX_NAME_LENGTH,
            f"the name has over {MAX_NAME_LENGTH} characters. Shorten it.",
        )
        width = min(lengths.max(initial=1), MAX_NAME_LENGTH)
        names = np.empty(len(cells), f"U{width}")
        # The way to NumPy leads through Python strings, which take much memory if all exist at
        # once.
        for start in range(0, len(cells), _NAME_BLOCK):
            block = slice(start, start + _NAME_BLOCK)
            names[block] = cells[block].to_numpy(zero_copy_only=False)
        return names
