"""From conjunction messages to their risks."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import Bool

from jorbit.clock import ExactDates
from jorbit.conjunctions.probability import Collision, Doubt, assess_collision
from jorbit.conjunctions.result import ConjunctionRisk, ConjunctionRisks
from jorbit.constants import GM_EARTH
from jorbit.conversions import in_unit
from jorbit.errors import InputError
from jorbit.formats.readers import read_conjunctions
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.table.reporting import counted
from jorbit.records.conjunctions import Conjunctions
from jorbit.runtime.arguments import require_float64

Source = PathLike | Conjunctions

# The two probabilities get a remark if one is this many times the other, and not both are tiny.
_NOTABLE_RATIO = 1.1
_LEAST_NOTABLE = 1e-15
_CLASSICAL_REMARK = (
    "The classical value is too {}. It takes the paths and the errors as straight, which fails "
    "if the errors are long or the encounter is slow."
)
# An object's errors of velocity have little effect if the encounter crosses its largest sigma of
# position within _BRIEF_SECONDS, and the orbit curves over that sigma by less than _SLIGHT_BEND of
# the pair's least sigma.
_BRIEF_SECONDS = 0.1
_SLIGHT_BEND = 0.002


def conjunction_risk(
    source: Source | Sequence[Source],
    *,
    radius_m: float | None = None,
    strict: bool = False,
    report: Callable[[str], object] = warnings.warn,
) -> ConjunctionRisks:
    """Find the probability of a collision for each of some conjunction messages (CCSDS CDM).

    A file or a message that cannot be used is reported and skipped. It is an `InputError` with
    `strict`, or if none is left.

    Args:
        source: a file or what `formats.read_conjunctions` returns, or a list of those.
        radius_m: the hard-body radius of both objects together, in place of each message's own.
    """
    require_float64()
    sources = list(source) if isinstance(source, list | tuple) else [cast(Source, source)]
    if not sources:
        raise InputError("No file was given. Give one or more conjunction messages.")
    radius = None if radius_m is None else _checked_radius(radius_m)
    notes: list[str] = []
    refusals: list[str] = []

    def note(text: str) -> None:
        notes.append(text)
        report(text)

    def refuse(cause: str) -> None:
        if strict:
            raise InputError(cause) from None
        refusals.append(cause)

    rows: list[Conjunctions] = []
    for table in sources:
        try:
            if not isinstance(table, Conjunctions):
                table = read_conjunctions(table, strict=strict, report=note)
        except (InputError, OSError) as error:
            refuse(str(error))
            continue
        for row in map(table.__getitem__, range(len(table))):
            cause = _obstacle(row, radius)
            if cause:
                refuse(f"{_place(row)}: {cause}")
            else:
                rows.append(row)

    risks = []
    for row, found in zip(rows, _collisions(rows, radius), strict=True):
        if found is None or not np.isfinite([found.probability, found.probability_2d]).all():
            refuse(f"{_place(row)}: these states and covariances give no probability. Check them.")
        else:
            risks.append(_risk(row, found, radius))

    if not risks and len(refusals) == 1:
        raise InputError(refusals[0])
    for cause in refusals:
        note(cause)
    if not risks:
        raise InputError("No conjunction message could be assessed.")
    if refusals:
        note(f"{counted(len(risks), 'message')} assessed, and {len(refusals)} more refused.")
    return ConjunctionRisks(tuple(risks), tuple(notes))


def _checked_radius(radius_m: float) -> float:
    """Return a caller's radius in km."""
    metres = np.asarray(in_unit(radius_m, "m", "radius_m"))[()]
    if not (isinstance(metres, numbers.Real) and 0 < float(metres) < math.inf):
        raise InputError(f"The radius must be one positive number of metres, not {radius_m}.")
    return float(metres) / 1e3


def _place(row: Conjunctions) -> str:
    return f"{row.file[0]}, line {row.line[0]}"


def _needs_velocity_errors(table: Conjunctions) -> Bool[np.ndarray, " n"]:
    """Return whether each encounter is too slow, or too curved, for errors of position alone."""
    of_position = table.covariances[:, :, :3, :3]
    least_variance = np.linalg.eigvalsh(of_position.sum(1))[:, 0]
    largest_variance = (np.linalg.eigvalsh(of_position)[:, :, -1] * table.position_only).max(1)
    bend = largest_variance / np.linalg.norm(table.states[:, 0, :3], axis=1)
    slow = largest_variance > (_BRIEF_SECONDS * table.speed) ** 2
    return table.position_only.any(1) & (slow | (bend**2 > _SLIGHT_BEND**2 * least_variance))


def _obstacle(row: Conjunctions, radius: float | None) -> str | None:
    """Return why a message cannot be assessed, if it cannot."""
    if _needs_velocity_errors(row)[0]:
        return (
            "a covariance is not positive in its rows of velocity, which this encounter is too "
            "slow or too uncertain to do without. Ask for a new message."
        )
    if radius is None and np.isnan(row.radius[0]):
        cure = "Give that of both objects together, with --radius METRES or radius_m."
        return f"{row.radius_fault[0]} {cure}"
    return None


def _collisions(rows: list[Conjunctions], radius: float | None) -> list[Collision | None]:
    """Return the result for each message, or None for one that the method refuses."""
    if not rows:
        return []
    table = Conjunctions.join(rows)
    first, second = ((table.states[:, k], table.covariances[:, k]) for k in range(2))
    radii = table.radius if radius is None else radius
    try:
        found = jax.device_get(assess_collision(*first, *second, radii, GM_EARTH))
    except InputError:
        # One invalid row fails its whole batch, so halve the batch until that row is alone.
        if len(rows) == 1:
            return [None]
        half = len(rows) // 2
        return _collisions(rows[:half], radius) + _collisions(rows[half:], radius)
    return list(map(Collision._make, zip(*found, strict=True)))


def _remarks(row: Conjunctions, found: Collision, radius: float | None) -> tuple[str, ...]:
    remarks = str(row.remarks[0]).splitlines()
    if row.position_only.any():
        remarks.append("The encounter is too brief for those rows to matter.")
    if radius is not None and not np.isnan(row.radius[0]):
        remarks.append(f"The given radius of {1e3 * radius:g} m replaces the message's own.")
    lower, higher = sorted(map(float, [found.probability, found.probability_2d]))
    if found.doubt:
        remarks.append(Doubt(int(found.doubt)).message)
    if higher > max(_NOTABLE_RATIO * lower, _LEAST_NOTABLE):
        remarks.append(_CLASSICAL_REMARK.format("low" if found.probability == higher else "high"))
    return tuple(remarks)


def _risk(row: Conjunctions, found: Collision, radius: float | None) -> ConjunctionRisk:
    first, second = row.object_names[0].tolist()
    start, stop = found.span.tolist()
    return ConjunctionRisk(
        file=str(row.file[0]),
        message_id=str(row.name[0]),
        objects=(first, second),
        tca_utc=ExactDates(row.epoch, row.epoch_remainder).as_text("utc", 3)[0],
        jd_tdb=float(row.epoch[0]),
        miss_m=1e3 * float(row.miss_distance[0]),
        speed_m_s=1e3 * float(row.speed[0]),
        radius_m=1e3 * float(row.radius[0] if radius is None else radius),
        probability=float(found.probability),
        probability_2d=float(found.probability_2d),
        span_s=(start, stop),
        doubt=Doubt(int(found.doubt)),
        remarks=_remarks(row, found, radius),
        plane_miss_m=1e3 * np.asarray(found.plane_miss),
        plane_covariance_m2=1e6 * np.asarray(found.plane_covariance),
    )
