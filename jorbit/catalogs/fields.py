"""The fields of a search: from whatever a caller gives, to those that can be searched."""

import dataclasses

import numpy as np

from jorbit.catalogs.jobs import Report
from jorbit.conversions import in_unit, is_plain
from jorbit.errors import InputError
from jorbit.formats.detection import Source
from jorbit.formats.fields import read_fields
from jorbit.formats.text.choices import Place
from jorbit.formats.text.reporting import MAX_LISTED, counted, shown
from jorbit.records.fields import DEFAULT_RADIUS, Fields
from jorbit.records.observations import Observations
from jorbit.sky.observers import Site, problems

AnyFields = Source | Observations | Fields


def _faults(fields: Fields) -> dict[int, str]:
    faults = problems(Site(fields.site, fields.offset, fields.geodetic), fields.jd_utc)
    for name, angles, possible, span in (
        ("radius", fields.radius, (fields.radius > 0) & (fields.radius <= np.pi), "above 0° and at most 180°"),
        ("declination", fields.dec, abs(fields.dec) <= np.pi / 2, "from -90° to 90°"),
        ("right ascension", fields.ra, (fields.ra >= -np.pi) & (fields.ra <= 2 * np.pi), "from 0° to 360°"),
    ):
        for row in np.flatnonzero(~possible).tolist():
            faults[row] = f"a {name} of {np.degrees(angles[row]):g}° is impossible. It must be {span}."
    return dict(sorted(faults.items()))


def usable_fields(given: AnyFields, site: Place | None, radius: float | None, strict: bool, report: Report) -> Fields:
    """Return the fields that can be searched, each with a radius. The others are named, or with `strict` refused."""
    if isinstance(given, Observations):
        given = Fields.around(given)
    fields = given if isinstance(given, Fields) else read_fields(given, strict=strict, report=report, site=site)
    spare = DEFAULT_RADIUS if radius is None else float(in_unit(radius, "rad", "radius"))
    if not 0 < spare <= np.pi:
        raise InputError(f"A radius of {np.degrees(spare):g}° is impossible. It must be above 0° and at most 180°.")
    if is_plain(radius) and spare >= 1 and spare == round(spare, 2):  # no angle in degrees gives such a number
        report(f"A radius of {spare:g} is taken as radians: {np.degrees(spare):.0f}°. For degrees, use np.radians.")
    lacking = np.isnan(fields.radius)
    if radius is not None and len(fields) and not lacking.any():
        report(f"{fields.source}: every field has a radius of its own, so the one given apart is not used.")
    fields = dataclasses.replace(fields, radius=np.where(lacking, spare, fields.radius))

    faults = _faults(fields)
    for row, fault in list(faults.items())[:MAX_LISTED]:
        place = "" if fields.line is None else f"{fields.source}, line {fields.line[row]}: "
        message = f"{place}field {shown(fields.name[row])}: {fault}"
        if strict or len(faults) == len(fields):
            raise InputError(message + ("" if strict or len(fields) == 1 else " No field is left."))
        report(message)
    if faults:
        report(f"{fields.source}: {counted(len(faults), 'field')} skipped, {len(fields) - len(faults)} searched.")
    if not len(fields):
        raise InputError("There are no fields to search. Give at least one.")
    return fields[~np.isin(np.arange(len(fields)), list(faults))]
