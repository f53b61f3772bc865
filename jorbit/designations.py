"""The MPC's designations: their packed forms, which are comets', and each object's name."""

import re
import string
from collections.abc import Sequence

from jorbit.errors import InputError

BASE62 = string.digits + string.ascii_uppercase + string.ascii_lowercase

_ORDER_LETTERS = string.ascii_uppercase.replace("I", "")
_FIRST_EXTENDED_NUMBER = 620_000
_FIRST_EXTENDED_CYCLE = 620
# A designation given afterwards to an earlier discovery has A for its first digit.
_FIRST_MODERN_YEAR = 1925
_PLANETS = {"E": "Earth", "M": "Mars", "J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_COMET_KINDS = "PCDXAI"
_PROVISIONAL = re.compile(
    r"\bS/\d{4} [A-Z] \d+|\b[PCDXAI]/\d{4} [A-Z]{1,2}\d*(-[A-Z])?\b"
    r"|\b[12A]\d{3} [A-HJ-Y][A-HJ-Z]\d*\b"
    r"|\b\d{4} (P-L|T-[123])\b"
)
# Every interstellar object but the first has had a coma. The prefix A/ marks a body that has none.
_COMET = re.compile(
    r"""
    (?<![^\s(=])  # at the start of a word
    (?:
        (?!\d{4}P-L)\d{1,4}[PD](?:[a-z]{1,2})?(?![A-Za-z0-9])  # 67P, 73P-B; not 6344P-L
      | (?!0*1I)\d{1,4}I(?![A-Za-z0-9])                        # 2I, 0003I
      | (?i:\d{0,4}[PCDX]/)                                    # C/1995 O1, X/1106 C1, P/Halley
      | I/(?!2017\ U1)\d                                       # I/2019 Q4
      | [PCDX][_\ ]\d{4}[_\ ]?[A-Z]{1,2}\d                     # C_1995_O1, as in a file's name
      | (?:\d{4}[PD]|[PCDX])[A-L]\d\d[A-HJ-Y]\w\d\w\b          # CJ95O010, 0001PJ82U010
      | (?i:comet)\ \w                                         # Comet Halley
    )
    | ^(?:[12]\d{3}\ [A-HJ-Y][1-9]\d*|[IJK]\d\d[A-HJ-Y]\d\d[0a-z])\b  # 1995 O1, J95O010
    """,
    re.VERBOSE,
)

Designations = tuple[str, str, str]
"""Permanent, provisional and the observer's own; "" where there is none."""


def _from_base62(digits: str) -> int:
    return sum(BASE62.index(digit) * 62**place for place, digit in enumerate(reversed(digits)))


def _to_base62(value: int) -> str:
    return "".join(BASE62[value // 62**place % 62] for place in (3, 2, 1, 0))


def _from_short(digits: str) -> int:
    """Read a decimal number whose first digit alone may run on through the letters."""
    return BASE62.index(digits[0]) * 10 ** (len(digits) - 1) + int(digits[1:])


def _to_short(value: int, width: int) -> str:
    first, rest = divmod(value, 10 ** (width - 1))
    return f"{BASE62[first]}{rest:0{width - 1}d}"


def _roman(number: int) -> str:
    places = []
    for digit, (one, five, ten) in zip(
        f"{number:03d}", map(tuple, ("CDM", "XLC", "IVX")), strict=True
    ):
        fives, ones = divmod(int(digit), 5)
        places.append(one + (ten if fives else five) if ones == 4 else five * fives + one * ones)
    return "".join(places)


def unpack_number(packed: str) -> str | None:
    """Return the readable form of a packed permanent designation, or None if it is not one."""
    if re.fullmatch(r"[0-9A-Za-z][0-9]{4}", packed):
        return str(_from_short(packed))
    if re.fullmatch(r"~[0-9A-Za-z]{4}", packed):
        return str(_FIRST_EXTENDED_NUMBER + _from_base62(packed[1:]))
    if re.fullmatch(r"[0-9]{1,4}[PDI]", packed):
        return f"{int(packed[:-1])}{packed[-1]}"
    if re.fullmatch(r"[EMJSUN][0-9]{3}S", packed):
        return f"{_PLANETS[packed[0]]} {_roman(int(packed[1:4]))}"
    return None


def unpack_provisional(packed: str) -> str | None:
    """Return the readable form of a packed provisional designation; None if it is not one."""
    if re.fullmatch(r"(PL|T1|T2|T3)S[0-9]{4}", packed):  # the Palomar-Leiden and Trojan surveys
        return f"{packed[3:]} {packed[0]}-{packed[1]}"
    if re.fullmatch(r"_[0-9A-Za-z][A-HJ-Y][0-9A-Za-z]{4}", packed):
        cycle, order = divmod(_from_base62(packed[3:]), 25)
        year = 2000 + BASE62.index(packed[1])
        return f"{year} {packed[2]}{_ORDER_LETTERS[order]}{_FIRST_EXTENDED_CYCLE + cycle}"
    if not re.fullmatch(r"[A-L][0-9]{2}[A-HJ-Y][0-9A-Za-z][0-9][0A-HJ-Za-z]", packed):
        return None
    year = _from_short(packed[:3])
    half_month = packed[3]
    cycle = _from_short(packed[4:6])
    last = packed[6]
    if last.isupper():
        # Minor planets have had these only since the 1800s; anything earlier is an observer's own
        # label.
        written = f"A{year % 1000}" if year < _FIRST_MODERN_YEAR else year
        return f"{written} {half_month}{last}{cycle or ''}" if year >= 1800 else None
    return f"{year} {half_month}{cycle}" + ("" if last == "0" else f"-{last.upper()}")


def unpack(field: str) -> Designations:
    """Read columns 1-12 of an observation or a comet orbit."""
    number = field[:5].strip()
    rest = field[5:12].strip()
    kind = field[4:5]
    permanent = unpack_number(number.zfill(5) if number.isdigit() else number) or ""
    provisional = unpack_provisional(rest) or ""
    if not permanent and number and (number != kind or kind not in _COMET_KINDS + "S"):
        return "", "", field.strip()  # a label that spills over both fields
    if permanent.isdigit() or not number:
        return permanent, provisional, "" if provisional else rest
    provisional = re.sub("^A", "1", provisional)  # comets keep their year
    if kind == "S" and provisional:
        return permanent, f"S/{provisional[:6]} {provisional[6:]}", ""
    if permanent and re.fullmatch(r"[a-z]{1,2}", rest):
        return f"{permanent}-{rest.upper()}", "", ""
    if permanent and provisional and rest[-1].islower() and rest[0] != "_":
        permanent += f"-{rest[-1].upper()}"  # a fragment has an orbit of its own
    return permanent, provisional and f"{kind}/{provisional}", "" if provisional else rest


def readable(designation: str) -> str:
    """Return a designation from a table unpacked, and without a spreadsheet's ".0" or brackets."""
    number = re.fullmatch(r"\(?0*([0-9]+)(?:[.,]0+)?\)?", designation)
    if number:
        return number[1]
    has_prefix = len(designation) == 8 and designation[0] in _COMET_KINDS + "S"
    if has_prefix and unpack_provisional(designation[1:]):
        _, provisional, _ = unpack(designation.rjust(12))
        return provisional
    moon = re.fullmatch(rf"({'|'.join(_PLANETS.values())}) ([1-9][0-9]{{0,2}})", designation)
    if moon:  # as ADES writes one
        return f"{moon[1]} {_roman(int(moon[2]))}"
    if re.fullmatch(r"1[89][0-9]{2} [A-HJ-Y][A-HJ-Z][0-9]*", designation):
        is_early = int(designation[:4]) < _FIRST_MODERN_YEAR
        return f"A{designation[1:]}" if is_early else designation
    return unpack_number(designation) or unpack_provisional(designation) or designation


def designations_in(name: str) -> Designations:
    """Return the designations in a name like "(433) Eros" or "C/1995 O1 (Hale-Bopp)"."""
    name = name.strip()
    found = re.search(_PROVISIONAL, name)
    provisional = readable(found[0]) if found else ""
    number = re.match(
        r"\((?P<bracketed>[0-9]{1,8})\)"
        r"|(?P<comet>[0-9]{1,4}[PDI])(?P<fragment>-[A-Z]{1,2})?(?:/|$)"
        r"|(?P<bare>[0-9]{1,8})(?: [^\d\s]|$)",
        name,
    )
    if not number or (found and found.start() == 0):
        return "", provisional, "" if provisional else name
    if not number["comet"]:
        return number["bracketed"] or number["bare"], provisional, ""
    # A fragment's letter follows the number or the name: 73P-B, or 73P/Schwassmann-Wachmann 3-B.
    at_end = re.search(r"-[A-Z]{1,2}$", name)
    fragment = number["fragment"] or (at_end[0] if at_end else "")
    return number["comet"] + fragment, provisional, ""


def is_comet(name: str) -> bool:
    """Return whether a name holds a comet's designation, like "67P" or "C/1995 O1"."""
    return bool(_COMET.search(name.strip()))


def aliases(name: str) -> list[str]:
    """Return a catalogue name's designations, and each of its parts in or out of brackets."""
    parts = [part.strip() for part in re.split(r"[()]", name)]
    found = [*designations_in(readable(name.strip())), *parts]
    return list(dict.fromkeys(filter(None, found)))


def _pack_permanent(name: str) -> str | None:
    """Return columns 1-12 for the number of a minor planet, a comet or a moon; or else None."""
    if re.fullmatch(r"[1-9][0-9]{0,6}", name):
        extra = int(name) - _FIRST_EXTENDED_NUMBER
        return (_to_short(int(name), 5) if extra < 0 else "~" + _to_base62(extra)).ljust(12)
    comet = re.fullmatch(r"([1-9][0-9]{0,3}[PDI])(?:-([A-Z]{1,2}))?", name)
    if comet:
        number, fragment = comet.groups("")
        return number.zfill(5) + fragment.lower().rjust(7)
    moon = re.fullmatch(r"([A-Z][a-z]+) [IVXLCDM]+", name)
    if moon and moon[1] in _PLANETS.values():
        fields = (f"{name[0]}{number:03d}S" for number in range(1, 1000))
        return next((field.ljust(12) for field in fields if unpack_number(field) == name), None)
    return None


def _pack_provisional(name: str) -> str | None:
    """Return columns 1-12 for a provisional designation, or None if the name is not one."""
    survey = re.fullmatch(r"([0-9]{4}) ([PT])-([L123])", name)
    if survey:
        return f"     {survey[2]}{survey[3]}S{survey[1]}"
    usual = re.fullmatch(
        r"(?:([A-Z])/)?([12A][0-9]{3}) ([A-Z])([A-HJ-Z]?) ?([0-9]*)(?:-([A-Z]))?", name
    )
    if not usual:
        return None
    kind, written_year, half_month, order, digits, fragment = usual.groups("")
    year = int(written_year.replace("A", "1"))
    cycle = int(digits or 0)
    if cycle < _FIRST_EXTENDED_CYCLE:
        last = order or fragment.lower() or "0"
        return f"{kind:>5}{_to_short(year, 3)}{half_month}{_to_short(cycle, 2)}{last}"
    if not order:
        return None
    count = (cycle - _FIRST_EXTENDED_CYCLE) * len(_ORDER_LETTERS) + _ORDER_LETTERS.index(order)
    return f"{kind:>5}_{BASE62[(year - 2000) % 62]}{half_month}{_to_base62(count)}"


def pack(name: str) -> str:
    """Return columns 1-12 of the 80-column format for a name."""
    name = readable(name) if " " in name else name
    permanent = _pack_permanent(name)
    if permanent:
        return permanent
    field = _pack_provisional(name) or f"     {name:<7}"
    is_plain = len(field) == 12 and field.isascii() and field.isprintable()
    if not (name and is_plain and name in unpack(field)):
        raise InputError(
            f"the name {name[:60]!r} does not fit the 80-column format. "
            "Use an MPC designation, or a label of up to 7 letters and digits."
        )
    return field


def object_names(rows: Sequence[Designations]) -> list[str]:
    """Give each row the best designation that any row links to its own.

    Observers reuse their labels, so a designation that is linked to two objects joins neither.
    """
    names = {row: next((name for name in row if name), "") for row in set(rows)}
    for rank in (1, 2):
        links: dict[str, set[str]] = {}
        for row, name in names.items():
            if row[rank] and any(row[:rank]):
                links.setdefault(row[rank], set()).add(name)
        for row in names:
            if not any(row[:rank]) and len(links.get(row[rank], ())) == 1:
                (names[row],) = links[row[rank]]
    return [names[row] for row in rows]
