"""Tables of positions about the Earth: their detection, units and frame, and the degree to fit."""

import dataclasses
from collections.abc import Callable, Collection

import numpy as np
from jaxtyping import Float

from jorbit import de440
from jorbit.constants import AU_PER, DAY_S, DAYS_PER, GM_EARTH
from jorbit.errors import InputError
from jorbit.fitting.result import Fit
from jorbit.frames import to_equatorial
from jorbit.records.forces import EARTH_PARAMETERS, HIGHEST_DEGREE, ForceModel
from jorbit.records.positions import Positions

ADVICE = (
    "The Earth is no point mass: --dynamics earth adds its gravity field, the Sun and the Moon."
)

# In km, a satellite is no nearer than the poles, and no farther than twice the Hill sphere's edge.
_DISTANCES = (6350.0, 3e6)
_GM_TOLERANCE = 2e-3  # a mu this near to the Earth's is the Earth's, rounded
# Below this distance in km, the field beyond degree 36 moves a satellite by decimetres in a day.
_LOW_ORBIT = 8000.0
# The degree for a satellite that comes within each distance in km. More would move it by
# centimetres a day at most.
_DEGREES = {9000.0: HIGHEST_DEGREE, 20_000.0: 20}
_DISTANT_DEGREE = 8
# With no sigmas, a conic that misses by this share of the distance misses by more than most noise.
_POOR_SHARE = 1e-5


def is_from_satellite_file(table: Positions) -> bool:
    """Return whether the table has rates per second beside its dates, as only SP3 and OEM give."""
    return table.dated and table.time_unit == "s"


def counting_days(table: Positions) -> Positions:
    """Return an SP3's or OEM's table with its mu and velocities per day, to match its dates."""
    if table.mu is None:
        raise InputError(f"{table.source}: the centre's gravitational parameter is unknown.")
    velocities = None if table.velocities is None else table.velocities * DAY_S
    return dataclasses.replace(
        table, mu=table.mu * DAY_S**2, velocities=velocities, time_unit="day"
    )


def _km_per_unit(unit: str) -> float:
    return AU_PER[unit] / AU_PER["km"]


def _distance(table: Positions) -> float:
    return float(np.median(np.linalg.norm(table.positions, axis=1)))


def _length_unit(table: Positions) -> str | None:
    """Return the table's unit of length, or else the one in which it could hold a satellite."""
    units = [table.length_unit] if table.length_unit else ["km", "m", "au"]
    nearest, farthest = _DISTANCES
    for unit in units:
        if unit in AU_PER and nearest < _distance(table) * _km_per_unit(unit) < farthest:
            return unit
    return None


def _has_earths_mu(table: Positions, unit: str) -> bool:
    """Return whether the table's mu is the Earth's, per its own unit of time or per second."""
    seconds = DAYS_PER.get(table.time_unit or "s", np.nan) * DAY_S
    mu = (table.mu or np.nan) * _km_per_unit(unit) ** 3 / np.array([seconds, 1]) ** 2
    return bool((abs(mu / GM_EARTH - 1) < _GM_TOLERANCE).any())


def looks_geocentric(table: Positions) -> bool:
    """Return whether the table holds a satellite, and its origin or its mu is the Earth's."""
    unit = _length_unit(table)
    return unit is not None and (table.origin == "earth" or _has_earths_mu(table, unit))


def is_poor_conic(fit: Fit, known_sigma: bool) -> bool:
    """Return whether a satellite's two-body fit leaves enough for the Earth's forces to explain."""
    if known_sigma or not fit.good:
        return not fit.good
    return bool(fit.rms > _POOR_SHARE * np.linalg.norm(fit.state[:3]))


def _checked_unit(table: Positions) -> str:
    """Return the unit of length, or say why the Earth's forces cannot fit this table."""
    unit = _length_unit(table)
    if table.origin not in ("earth", "input"):
        cause = f"positions about the Earth, and these are about {table.origin!r}."
    elif unit is None:
        size = f"{_distance(table):.6g} {table.length_unit or ''}".rstrip()
        cause = f"a satellite, and these positions are {size} from the centre. Check the unit."
    elif table.mu is not None and not _has_earths_mu(table, unit):
        cause = "the Earth's own mu, and this table has another. Give --mu earth."
    elif not table.dated and not (
        table.time_unit in (None, "day") and de440.covers(table.times).all()
    ):
        cause = (
            "dates, to place the Earth's field, the Sun and the Moon. "
            "Give the times as dates, under a heading such as utc or jd_tdb."
        )
    else:
        return unit
    raise InputError(f"{table.source}: --dynamics earth needs {cause}")


def in_gcrf(table: Positions, report: Callable[[str], None]) -> Positions:
    """Return a table about the Earth, on the axes of the GCRF, in km and dated in TDB."""
    unit = _checked_unit(table)
    assumptions = {
        "about the Earth": table.origin == "input" and table.mu is None,
        "on the axes of the GCRF": table.frame == "input",
        f"in {unit}": table.length_unit is None,
        "at Julian dates in TDB": not table.dated,
    }
    assumed = [words for words, made in assumptions.items() if made]
    if assumed:
        report(f"{table.source}: the positions were taken to be {', '.join(assumed)}.")
    positions = table.positions * _km_per_unit(unit)
    velocities = table.velocities
    if velocities is not None:
        seconds = DAYS_PER[table.time_unit or "day"] / DAYS_PER["s"]
        velocities = velocities * _km_per_unit(unit) / seconds
    if table.frame == "ecliptic":
        if table.sigma is not None and np.ptp(table.sigma, axis=1).any():
            raise InputError(
                f"{table.source}: sigmas that differ by axis cannot be turned from the ecliptic "
                "to the GCRF. Give one sigma for each row, or positions on the equator."
            )
        positions = to_equatorial(positions)
        velocities = None if velocities is None else to_equatorial(velocities)
    return dataclasses.replace(
        table,
        positions=positions,
        sigma=None if table.sigma is None else table.sigma * _km_per_unit(unit),
        velocities=velocities,
        mu=GM_EARTH,
        frame="equatorial",
        origin="earth",
        length_unit="km",
        time_unit="s",
        dated=True,
    )


def lowest_perigee(states: Float[np.ndarray, "n 6"]) -> float:
    """Return the least distance in km on the conics of some states. NaN counts as infinite."""
    position, velocity = states[:, :3], states[:, 3:]
    with np.errstate(all="ignore"):
        semilatus = np.sum(np.cross(position, velocity) ** 2, 1) / GM_EARTH
        inverse_axis = 2 / np.linalg.norm(position, axis=1) - np.sum(velocity**2, 1) / GM_EARTH
        perigees = semilatus / (1 + np.sqrt(np.maximum(1 - semilatus * inverse_axis, 0)))
    return float(np.min(perigees, where=np.isfinite(perigees), initial=np.inf))


def lowest_distance(table: Positions) -> float:
    """Return how near to the centre a table's satellites come, as far as it shows with no fit."""
    nearest = float(np.linalg.norm(table.positions, axis=1).min())
    if table.velocities is None:
        return nearest
    return min(nearest, lowest_perigee(np.hstack([table.positions, table.velocities])))


def degree_for(distance: float) -> int:
    """Return the degree that suits a satellite which comes within so many km of the centre."""
    return next((degree for limit, degree in _DEGREES.items() if distance < limit), _DISTANT_DEGREE)


def middle(times: Float[np.ndarray, " m"]) -> float:
    """Return the one of some times that is nearest to the middle of their span."""
    return float(times[np.argmin(abs(times - (times.min() + times.max()) / 2))])


def what_is_left_out(table: Positions, forces: ForceModel, free: Collection[str]) -> str:
    """Return sentences on the forces that a satellite's fit lacks, and on options to add some."""
    low = np.linalg.norm(table.positions, axis=1).min() < _LOW_ORBIT
    acting = EARTH_PARAMETERS if low else ("radiation",)
    options = []
    if not set(acting) <= set(free):
        options.append(f"--nongravitational {','.join(acting)}")
    if low and forces.degree < HIGHEST_DEGREE:
        options.append(f"--degree {HIGHEST_DEGREE}")
    advice = f" Try {' and '.join(options)}." if options else ""
    return f"The cause is a force that is left out, a manoeuvre, or a wrong orbit.{advice}"
