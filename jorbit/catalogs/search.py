"""Finding the objects of a catalogue that lie in some fields, or near some observations.

`usable_fields` checks the fields. `_Search` then takes the catalogue a chunk at a time: for each
night, the sieve (see `sieve`) proposes pairs of an orbit and a field, and only those are computed
in full. `search_catalog` returns the matches, and `write_search` streams them to a table.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator

import numpy as np

from jorbit import de440
from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, planet_rows, states_at
from jorbit.catalogs.jobs import (
    SKY_COLUMNS,
    FailedOrbits,
    Progress,
    Report,
    fingerprint,
    fit_statuses,
    labels,
    require_memory,
    without_asteroids,
)
from jorbit.catalogs.resumable import Piece, Target, write_pieces
from jorbit.catalogs.sieve import Night, States, nights
from jorbit.constants import ARCSEC
from jorbit.conversions import in_unit, is_plain
from jorbit.dynamics.geocentric import moves_about_the_earth, refuse_satellites
from jorbit.dynamics.heliocentric import choose_dynamics
from jorbit.dynamics.screening import rows_to_integrate
from jorbit.errors import InputError
from jorbit.formats.detection import Source
from jorbit.formats.field_tables import read_fields
from jorbit.formats.table.choices import Place
from jorbit.formats.table.reporting import MAX_LISTED, counted, shown
from jorbit.records.fields import DEFAULT_RADIUS, Fields, Matches
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.cluster import my_part, my_share
from jorbit.sky.appearance import Columns
from jorbit.sky.ephemerides import as_orbits, doubtful_fits, ephemeris, in_the_sky
from jorbit.sky.horizon import separation, unit_vectors
from jorbit.sky.observers import Site, problems
from jorbit.sky.pair_batching import MANY, Index, look, over_pairs, viewpoints

AnyFields = Source | Observations | Fields

# The attributes of an ephemeris that are kept for each match.
_SEEN = ("ra", "dec", "ra_rate", "dec_rate", "magnitude", "distance")
# Memory for each orbit of a chunk: a night's states with their padding, and each pair that passes
# the sieve.
_BYTES_PER_NIGHT = 1500
_BYTES_PER_PAIR = 400
# A catalogue crowds the ecliptic, where fields hold up to this many times their share of the sky.
_CROWDING = 8
# Radians. The sieve also passes orbits outside a field, by about a night's motion.
_SIEVE_MARGIN = 0.005


def _faults(fields: Fields) -> dict[int, str]:
    """Return why each bad field cannot be searched, by its row and in order."""
    faults = problems(Site(fields.site, fields.offset, fields.geodetic), fields.jd_utc)

    def check(name: str, angles: np.ndarray, possible: np.ndarray, span: str) -> None:
        for row in np.flatnonzero(~possible).tolist():
            degrees = np.degrees(angles[row])
            faults[row] = f"a {name} of {degrees:g}° is impossible. It must be {span}."

    radius = fields.radius
    ra = fields.ra
    check("radius", radius, (radius > 0) & (radius <= np.pi), "above 0° and at most 180°")
    check("declination", fields.dec, abs(fields.dec) <= np.pi / 2, "from -90° to 90°")
    check("right ascension", ra, (ra >= -np.pi) & (ra <= 2 * np.pi), "from 0° to 360°")
    return dict(sorted(faults.items()))


def _with_radius(fields: Fields, radius: float | None, report: Report) -> Fields:
    """Return the fields with this radius, or the default, for those that have none."""
    radians = DEFAULT_RADIUS if radius is None else float(in_unit(radius, "rad", "radius"))
    degrees = np.degrees(radians)
    if not 0 < radians <= np.pi:
        raise InputError(
            f"A radius of {degrees:g}° is impossible. It must be above 0° and at most 180°."
        )
    # A large round number was probably meant as degrees: converting from them does not give one.
    if is_plain(radius) and radians >= 1 and radians == round(radians, 2):
        report(
            f"A radius of {radians:g} is taken as radians: {degrees:.0f}°. "
            "For degrees, use np.radians."
        )
    lacking = np.isnan(fields.radius)
    if radius is not None and len(fields) and not lacking.any():
        report(
            f"{fields.source}: every field has a radius of its own, "
            "so the one given apart is not used."
        )
    return dataclasses.replace(fields, radius=np.where(lacking, radians, fields.radius))


def _without_faulty(fields: Fields, strict: bool, report: Report) -> Fields:
    """Return the good fields. A bad one is an error if `strict`, or if no good one is left."""
    faults = _faults(fields)
    left = len(fields) - len(faults)
    for row, fault in list(faults.items())[:MAX_LISTED]:
        place = "" if fields.line is None else f"{fields.source}, line {fields.line[row]}: "
        message = f"{place}field {shown(fields.name[row])}: {fault}"
        if strict or len(fields) == 1:
            raise InputError(message)
        if not left:
            raise InputError(f"{message} No field is left.")
        report(message)
    if faults:
        report(f"{fields.source}: {counted(len(faults), 'field')} skipped, {left} searched.")
    return fields[~np.isin(np.arange(len(fields)), list(faults))]


def usable_fields(
    given: AnyFields, site: Place | None, radius: float | None, strict: bool, report: Report
) -> Fields:
    """Return the fields that can be searched, each with a radius.

    The others are named to `report`, or with `strict` refused.
    """
    if isinstance(given, Fields):
        fields = given
    elif isinstance(given, Observations):
        fields = Fields.around(given)
    else:
        fields = read_fields(given, strict=strict, report=report, site=site)
    fields = _without_faulty(_with_radius(fields, radius, report), strict, report)
    if not len(fields):
        raise InputError("There are no fields to search. Give at least one.")
    return fields


def _faintest(magnitude_limit: float | None) -> float:
    """Return the limit on magnitude as a number, which is infinite if there is none."""
    if magnitude_limit is None:
        return np.inf
    limit = float(in_unit(magnitude_limit, "mag", "magnitude_limit"))
    if np.isnan(limit):
        raise InputError("The limit on magnitude must be a number, but is NaN.")
    return limit


def _orbits_per_chunk(fields: Fields, night_count: int, memory_mb: float) -> int:
    """Return how many orbits can be searched at a time in this much memory."""
    share_of_sky = np.sin(np.minimum(fields.radius + _SIEVE_MARGIN, np.pi) / 2) ** 2
    pairs = np.minimum(_CROWDING * share_of_sky, 1).sum()
    bytes_per_orbit = _BYTES_PER_NIGHT * night_count + _BYTES_PER_PAIR * pairs
    return max(min(int(memory_mb * 1e6 / bytes_per_orbit), planet_rows()), 1)


def _no_pairs() -> Columns:
    """Return the columns of `_Search`'s pairs, with no rows."""
    measured = {key: np.zeros(0) for key in (*_SEEN, "separation")}
    return measured | {"row": np.zeros(0, int), "field": np.zeros(0, int)}


class _Search:
    """One search of this process's share of a catalogue, a chunk of orbits at a time.

    Pairs of an orbit and a field are held as columns: `row` in the chunk, `field` in the fields,
    `separation` from the field's centre, and those of `_SEEN`.
    """

    def __init__(
        self,
        orbits: Orbits,
        fields: Fields,
        magnitude_limit: float | None,
        dynamics: str | None,
        asteroids: bool,
        memory_mb: float,
        report: Report,
    ) -> None:
        require_float64()
        require_memory(memory_mb)
        self.faintest = _faintest(magnitude_limit)
        orbits = as_orbits(orbits[my_share(len(orbits))])
        if moves_about_the_earth(orbits, dynamics or orbits.dynamics or "planets"):
            refuse_satellites(orbits, "A search of the sky")
        orbits = in_the_sky(orbits)
        self.orbits = dataclasses.replace(orbits, covariance=None)
        # Unlike the other jobs, a search asks for the planets if the orbits record no dynamics.
        asked = dynamics or orbits.dynamics or "planets"
        self.dynamics = choose_dynamics(asked, orbits)
        if self.dynamics == "planets" and not asteroids:
            self.orbits = without_asteroids(self.orbits)
        self.fields = fields
        self._observer = Site(fields.site, fields.offset, fields.geodetic).at(fields.jd_utc)
        if dynamics is None and self.dynamics == "two-body":
            # The orbits move as they were fitted. This only reports any that pass near a planet.
            rows_to_integrate(self.orbits, np.asarray(self._observer.jd_tdb), report)
        self._centres = unit_vectors(fields.ra, fields.dec)
        self._nights = nights(self._observer, self._centres, fields.radius)
        self.chunk_rows = _orbits_per_chunk(fields, len(self._nights), memory_mb)
        self.chunk_count = max(math.ceil(len(self.orbits) / self.chunk_rows), 1)
        self._failed = FailedOrbits(report)
        self._any_position: dict[int, bool] = {}  # for each chunk that has been searched

    def _with_separation(self, seen: Columns, fields: Index) -> Columns:
        """Return the columns of `_SEEN`, and the angle from the centre of each pair's field."""
        apart = separation(unit_vectors(seen["ra"], seen["dec"]), self._centres[fields])
        return {key: seen[key] for key in _SEEN} | {"separation": apart}

    def _sieved_pairs(
        self, chunk: Orbits, night: Night, states: States, smooth: Index
    ) -> Iterator[Columns]:
        """Yield the pairs that the sieve passes, of the rows whose paths are smooth."""
        smooth_states = states if len(smooth) == len(states) else states[smooth]
        paths, places = night.candidates(smooth_states)
        rows = smooth[paths]
        fields = night.fields[places]

        def measure(pairs: Index) -> Columns:
            moved = night.interpolate(states[rows[pairs]], places[pairs])
            seen = look(chunk, rows[pairs], moved, viewpoints(self._observer, fields[pairs]))
            return self._with_separation(seen, fields[pairs])

        if len(rows):
            yield over_pairs(measure, len(rows)) | {"row": rows, "field": fields}

    def _all_pairs(self, chunk: Orbits, night: Night, rough: Index) -> Iterator[Columns]:
        """Yield every pair of a night's fields with some rows, from the full ephemeris."""
        fields = self.fields[night.fields]
        group = max(MANY // len(fields), 1)
        for first in range(0, len(rough), group):
            rows = rough[first : first + group]
            table = ephemeris(
                chunk[rows],
                fields.site,
                fields.jd_utc,
                dynamics=self.dynamics,
                offset=fields.offset,
                geodetic=fields.geodetic,
            )
            seen = {key: getattr(table, key).ravel() for key in _SEEN}
            pairs = {"row": np.repeat(rows, len(fields)), "field": np.tile(night.fields, len(rows))}
            yield self._with_separation(seen, pairs["field"]) | pairs

    def _states(self, chunk: Orbits) -> np.ndarray:
        """Return each orbit's heliocentric states at the three moments of each night in turn."""
        moments = np.concatenate([night.moments for night in self._nights])
        states, status = states_at(chunk, moments, self.dynamics)
        self._failed.add(chunk.name, status)
        if self.dynamics != "planets" and chunk.origin != "sun":
            return states + de440.body_state(chunk.origin, moments)
        return states

    def _candidates(self, chunk: Orbits, states: np.ndarray) -> Iterator[Columns]:
        """Yield groups of pairs, among which are all that match."""
        for k, night in enumerate(self._nights):
            tonight = np.ascontiguousarray(states[:, 3 * k : 3 * k + 3])
            smooth = night.smooth(tonight)
            # A path can begin and end between two moments, if its epoch is within a day of them.
            near_epoch = abs(chunk.epoch - night.middle) < 1
            exists = np.isfinite(tonight[..., 0]).any(axis=1) | near_epoch
            yield from self._sieved_pairs(chunk, night, tonight, np.flatnonzero(smooth))
            yield from self._all_pairs(chunk, night, np.flatnonzero(exists & ~smooth))

    def matches_in(self, index: int) -> tuple[Orbits, Columns]:
        """Return the orbits of one chunk, and their pairs that match, by orbit and then field."""
        chunk = self.orbits[index * self.chunk_rows : (index + 1) * self.chunk_rows]
        if not len(chunk):
            return chunk, _no_pairs()
        states = self._states(chunk)
        groups = [_no_pairs()]
        for pairs in self._candidates(chunk, states):
            inside = pairs["separation"] <= self.fields.radius[pairs["field"]]
            too_faint = pairs["magnitude"] > self.faintest  # false where it is unknown
            keep = inside & ~too_faint
            groups.append({key: column[keep] for key, column in pairs.items()})
        matches = {key: np.concatenate([group[key] for group in groups]) for key in groups[0]}

        any_position = len(matches["row"]) > 0 or bool(np.isfinite(states[..., 0]).any())
        self._any_position[index] = any_position
        if self.chunk_count == 1 and not any_position:  # in time to write nothing
            self._failed.fail()
        order = np.argsort(matches["row"] * len(self.fields) + matches["field"])
        return chunk, {key: column[order] for key, column in matches.items()}

    def finish(self) -> None:
        """Sum up the orbits that failed. If all did, raise: an empty field is then no result."""
        all_searched = len(self._any_position) == self.chunk_count
        if all_searched and not any(self._any_position.values()):
            self._failed.fail()
        self._failed.finish()

    def tell(self, progress: Progress, index: int) -> None:
        """Tell `progress` how many orbits are done, once this chunk is."""
        if progress:
            progress(min((index + 1) * self.chunk_rows, len(self.orbits)), len(self.orbits))


def search_catalog(
    orbits: Orbits,
    fields: AnyFields,
    *,
    site: Place | None = None,
    radius: float | None = None,
    magnitude_limit: float | None = None,
    dynamics: str | None = None,
    asteroids: bool = True,
    strict: bool = False,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> Matches:
    """Return the objects of a catalogue that lie in some fields, or near some observations.

    They are those that `ephemeris` puts there. After `jax.distributed.initialize`, each process
    searches its own share of the orbits.

    Args:
        fields: `Observations`, a file of astrometry, or a file, DataFrame or dict with columns like
            `field`, `jd_utc`, `site`, `ra_deg`, `dec_deg` and `radius_deg`. As in a file, a bare
            `ra` is in degrees.
        site: an MPC code or a place on the Earth, for the rows that name none.
        radius: in radians, for the fields that have none of their own; by default 0.25°.
        magnitude_limit: leaves out fainter objects. An object of unknown brightness stays.
        dynamics: "two-body" or "planets"; by default what the orbits record, or else the planets.
        asteroids: whether to include the massive asteroids, where a row's forces have them.
        strict: makes a bad field an error. Otherwise it is skipped.
        report: is told of skipped fields, and of orbits whose paths end early.
    """
    usable = usable_fields(fields, site, radius, strict, report)
    orbits = as_orbits(orbits, report)
    search = _Search(orbits, usable, magnitude_limit, dynamics, asteroids, memory_mb, report)
    pieces = []
    for index in range(search.chunk_count):
        chunk, matches = search.matches_in(index)
        field = matches["field"]
        matches["name"] = chunk.name[matches.pop("row")]
        matches["field"] = usable.name[field]
        matches["jd_utc"] = usable.jd_utc[field]
        pieces.append(matches)
        search.tell(progress, index)
    search.finish()
    # Popping frees the pieces of each column as soon as they are joined.
    keys = list(pieces[0])
    return Matches(**{key: np.concatenate([piece.pop(key) for piece in pieces]) for key in keys})


def write_search(
    orbits: Orbits,
    fields: Fields,
    out: Target,
    *,
    magnitude_limit: float | None = None,
    dynamics: str | None = None,
    asteroids: bool = True,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write a row for each object in each field. The same call resumes an interrupted run.

    Args:
        fields: the result of `usable_fields`.
        out: a .csv or .parquet file, a function that takes each piece, or None for standard output.
    """
    search = _Search(orbits, fields, magnitude_limit, dynamics, asteroids, memory_mb, report)
    doubtful = doubtful_fits(orbits).any()

    def piece(index: int) -> Piece:
        chunk, matches = search.matches_in(index)
        seen = {SKY_COLUMNS[key].heading: matches[key] * SKY_COLUMNS[key].factor for key in _SEEN}
        if doubtful:
            seen["status"] = fit_statuses(chunk, matches["row"])
        matched_rows, which = np.unique(matches["row"], return_inverse=True)
        leading = {
            "field": labels(fields.name, matches["field"]),
            "name": labels(chunk.name[matched_rows], which),
            "jd_utc": fields.jd_utc[matches["field"]],
            "ra_deg": seen.pop("ra_deg"),
            "dec_deg": seen.pop("dec_deg"),
            "separation_arcsec": matches["separation"] / ARCSEC,
        }
        return leading | seen

    def identity() -> str:
        settings = (search.chunk_rows, search.faintest, search.dynamics)
        return fingerprint(*settings, *vars(fields).values(), *vars(search.orbits).values())

    write_pieces(
        out if callable(out) else my_part(out),
        search.chunk_count,
        piece,
        identity,
        report=report,
        finished=lambda index: search.tell(progress, index),
    )
    search.finish()
