"""The hard-body radius of a conjunction message, in each of the ways that it is given."""

import re
from collections.abc import Sequence

from jorbit.formats.satellites.ccsds import COMMENT, Block, Entry, Fault

_KEY = "HBR"
_NAME = r"(?:HBR|hard[ _-]?body[ _-]radius)"
# Version 1.0 has no keyword, so originators write a comment.
_COMBINED = re.compile(rf"(?i)(?:(?:combined|total)[ _])?{_NAME}(?![a-z])(.*)")
_OF_ONE_OBJECT = re.compile(rf"(?i)operator[ _]{_NAME}(?![a-z])(.*)")
_UNIT = r"[\[(]?\s*([a-z]+)\s*[\])]?"
_VALUE = re.compile(rf"(?i)(?:_?\s*{_UNIT})?\s*[=:]?\s*([-+.\d][-+.,\de]*)\s*(?:{_UNIT})?")
_METRES = re.compile(r"(?i)m|met(er|re)s?")


def _in_comment(text: str, line: int) -> float:
    """Return the metres in what follows the radius's name, such as " = 2 [m]" or " (m): 2"."""
    match = _VALUE.fullmatch(text.rstrip())
    if match is None or (match[1] and match[3]):
        raise Fault("the comment on the hard-body radius is not like HBR = 10 [m].", line)
    unit = match[1] or match[3] or "m"
    value = f"{match[2]} [{'m' if _METRES.fullmatch(unit) else unit}]"
    return Block([Entry(_KEY, value, line)], line).number(_KEY, "m")


def _radii(block: Block, comment: re.Pattern[str], *, keyword: bool) -> set[float]:
    """Return the distinct radii, in metres, that a block's comments and perhaps its HBR give."""
    found = {block.number(_KEY, "m")} if keyword and _KEY in block else set()
    for entry in block.entries.get(COMMENT, []):
        match = comment.fullmatch(entry.value)
        # A comment with no figure is prose.
        if match and re.search(r"\d", match[1]):
            found.add(_in_comment(match[1], entry.line))
    if min(found, default=0) < 0:
        raise Fault("the hard-body radius is negative.", block.line)
    return found - {0.0}  # which originators write for an unknown radius


def read_radius(shared: Block, objects: Sequence[Block], remarks: list[str]) -> float:
    """Return the radius of both objects together, in metres, or raise a `Fault` that says why not.

    Args:
        shared: the part of the message above its objects.
        remarks: a list, to which any remark for the user is appended.
    """
    among_objects = [_radii(block, _COMBINED, keyword=False) for block in objects]
    combined = _radii(shared, _COMBINED, keyword=True)
    if not combined and all(among_objects):
        raise Fault(
            "each object has a comment on the HBR, which may be its own or the pair's.",
            shared.line,
        )
    combined = combined or set.union(*among_objects)
    own = [_radii(block, _OF_ONE_OBJECT, keyword=True) for block in objects]
    if any(len(radii) > 1 for radii in (combined, *own)):
        raise Fault("the hard-body radius is given twice, with different values.", shared.line)

    total = sum(map(sum, own))
    if combined:
        [radius] = combined
        if all(own) and f"{total:g}" != f"{radius:g}":
            remarks.append(
                f"The pair's radius of {radius:g} m is used, though the objects' own add up to "
                f"{total:g} m."
            )
        return radius
    if all(own):
        return total
    if any(own):
        raise Fault("only one of the two objects has a hard-body radius (HBR).", shared.line)
    has_area = any("AREA_PC" in block for block in objects)
    area = ", and none is guessed from AREA_PC" if has_area else ""
    raise Fault(f"the message gives no hard-body radius (HBR){area}.", shared.line)
