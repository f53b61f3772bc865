"""The fields of a search: from whatever a caller gives, to those that can be searched.

Which objects of a catalogue lie in some fields, or near some observations.
"""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np

from jorbit import de440
from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, planet_rows, states_at
from jorbit.catalogs.jobs import (
    SKY_COLUMNS,
    Failures,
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


def _faults(fields: Fields) -> dict[int, str]:
    faults = problems(Site(fields.site, fields.offset, fields.geodetic), fields.jd_utc)
    for name, angles, possible, span in (
        (
            "radius",
            fields.radius,
            (fields.radius > 0) & (fields.radius <= np.pi),
            "above 0° and at most 180°",
        ),
        ("declination", fields.dec, abs(fields.dec) <= np.pi / 2, "from -90° to 90°"),
        (
            "right ascension",
            fields.ra,
            (fields.ra >= -np.pi) & (fields.ra <= 2 * np.pi),
            "from 0° to 360°",
        ),
    ):
        for row in np.flatnonzero(~possible).tolist():
            faults[row] = (
                f"a {name} of {np.degrees(angles[row]):g}° is impossible. It must be {span}."
            )
    return dict(sorted(faults.items()))


def usable_fields(
    given: AnyFields, site: Place | None, radius: float | None, strict: bool, report: Report
) -> Fields:
    """Return the fields that can be searched, each with a radius. The others are named, or with `strict` refused."""
    if isinstance(given, Observations):
        given = Fields.around(given)
    fields = (
        given
        if isinstance(given, Fields)
        else read_fields(given, strict=strict, report=report, site=site)
    )
    spare = DEFAULT_RADIUS if radius is None else float(in_unit(radius, "rad", "radius"))
    if not 0 < spare <= np.pi:
        raise InputError(
            f"A radius of {np.degrees(spare):g}° is impossible. It must be above 0° and at most 180°."
        )
    if (
        is_plain(radius) and spare >= 1 and spare == round(spare, 2)
    ):  # no angle in degrees gives such a number
        report(
            f"A radius of {spare:g} is taken as radians: {np.degrees(spare):.0f}°. For degrees, use np.radians."
        )
    lacking = np.isnan(fields.radius)
    if radius is not None and len(fields) and not lacking.any():
        report(
            f"{fields.source}: every field has a radius of its own, so the one given apart is not used."
        )
    fields = dataclasses.replace(fields, radius=np.where(lacking, spare, fields.radius))

    faults = _faults(fields)
    for row, fault in list(faults.items())[:MAX_LISTED]:
        place = "" if fields.line is None else f"{fields.source}, line {fields.line[row]}: "
        message = f"{place}field {shown(fields.name[row])}: {fault}"
        if strict or len(faults) == len(fields):
            raise InputError(message + ("" if strict or len(fields) == 1 else " No field is left."))
        report(message)
    if faults:
        report(
            f"{fields.source}: {counted(len(faults), 'field')} skipped, {len(fields) - len(faults)} searched."
        )
    if not len(fields):
        raise InputError("There are no fields to search. Give at least one.")
    return fields[~np.isin(np.arange(len(fields)), list(faults))]


_SEEN = ("ra", "dec", "ra_rate", "dec_rate", "magnitude", "distance")
# For each orbit of a chunk: the bytes for a night's states and their padding, and for each pair that passes the sieve.
_BYTES_PER_NIGHT, _BYTES_PER_PAIR = 1500, 400
# A catalogue crowds the ecliptic, where fields hold up to this many times their share of the sky.
_CROWDING = 8


class _Search:
    """One search, chunk by chunk. A match is a row of the chunk, a row of the fields, and what is seen."""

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
        self.limit = (
            np.inf
            if magnitude_limit is None
            else float(in_unit(magnitude_limit, "mag", "magnitude_limit"))
        )
        if np.isnan(self.limit):
            raise InputError("The limit on magnitude must be a number, but is NaN.")
        orbits = dataclasses.replace(in_the_sky(as_orbits(orbits)), covariance=None)
        self.dynamics = choose_dynamics(dynamics or orbits.dynamics or "planets", orbits)
        self.orbits = orbits if asteroids else without_asteroids(orbits, self.dynamics)
        self.fields, self.failures = fields, Failures(report)
        self.observer = Site(fields.site, fields.offset, fields.geodetic).at(fields.jd_utc)
        if (
            dynamics is None and self.dynamics == "two-body"
        ):  # as they were fitted, which only calls for a note
            rows_to_integrate(orbits, np.asarray(self.observer.jd_tdb), report)
        self.placed: dict[int, bool] = {}
        """Whether any orbit has a position, in each chunk that has been searched."""
        self.centres = unit_vectors(fields.ra, fields.dec)
        self.nights = nights(self.observer, self.centres, fields.radius)
        pairs = np.minimum(
            _CROWDING * np.sin(np.minimum(fields.radius + 0.005, np.pi) / 2) ** 2, 1
        ).sum()
        fitting = memory_mb * 1e6 / (_BYTES_PER_NIGHT * len(self.nights) + _BYTES_PER_PAIR * pairs)
        self.rows = max(min(int(fitting), planet_rows()), 1)

    def __len__(self) -> int:
        return max(-(-len(self.orbits) // self.rows), 1)

    def _sieved(
        self, part: Orbits, night: Night, states: States, smooth: np.ndarray
    ) -> Iterator[Columns]:
        path, place = night.candidates(states if len(smooth) == len(states) else states[smooth])
        rows, fields = smooth[path], night.fields[place]

        def seen(pairs: Index) -> Columns:
            moved = night.interpolate(states[rows[pairs]], place[pairs])
            found = look(part, rows[pairs], moved, viewpoints(self.observer, fields[pairs]))
            return self._measured(found, fields[pairs])

        if len(rows):
            yield over_pairs(seen, len(rows)) | {"row": rows, "field": fields}

    def _in_full(self, part: Orbits, night: Night, rough: np.ndarray) -> Iterator[Columns]:
        fields, group = self.fields[night.fields], max(MANY // len(night.fields), 1)
        for rows in (rough[first : first + group] for first in range(0, len(rough), group)):
            site = {"offset": fields.offset, "geodetic": fields.geodetic}
            table = ephemeris(
                part[rows], fields.site, fields.jd_utc, dynamics=self.dynamics, **site
            )
            which = np.tile(night.fields, len(rows))
            seen = self._measured({key: getattr(table, key).ravel() for key in _SEEN}, which)
            yield seen | {"row": np.repeat(rows, len(fields)), "field": which}

    def _measured(self, seen: Columns, fields: np.ndarray) -> Columns:
        apart = separation(unit_vectors(seen["ra"], seen["dec"]), self.centres[fields])
        return {key: seen[key] for key in _SEEN} | {"separation": apart}

    def _tried(self, part: Orbits, index: int) -> Iterator[Columns]:
        moments = np.concatenate([night.moments for night in self.nights])
        states, status = states_at(part, moments, self.dynamics)
        if self.dynamics != "planets" and part.origin != "sun":
            states = states + de440.body_state(part.origin, moments)
        self.failures.add(part.name, status)
        self.placed[index] = bool(np.isfinite(states[..., 0]).any())
        for k, night in enumerate(self.nights):
            tonight = np.ascontiguousarray(states[:, 3 * k : 3 * k + 3])
            smooth = night.smooth(tonight)
            # A path can begin and end between two moments.
            exists = np.isfinite(tonight[..., 0]).any(axis=1) | (
                abs(part.epoch - night.moments[1]) < 1
            )
            yield from self._sieved(part, night, tonight, np.flatnonzero(smooth))
            yield from self._in_full(part, night, np.flatnonzero(exists & ~smooth))

    def __getitem__(self, index: int) -> tuple[Orbits, Columns]:
        part = self.orbits[index * self.rows : (index + 1) * self.rows]
        found = [
            {key: np.zeros(0) for key in (*_SEEN, "separation")}
            | dict.fromkeys(("row", "field"), np.zeros(0, int))
        ]
        for tried in self._tried(part, index) if len(part) else ():
            keep = (tried["separation"] <= self.fields.radius[tried["field"]]) & ~(
                tried["magnitude"] > self.limit
            )
            found.append({key: column[keep] for key, column in tried.items()})
        if len(part):
            self.placed[index] |= any(len(columns["row"]) for columns in found)
        if len(self) == 1 and self.placed == {0: False}:  # in time to write nothing
            self.failures.fail()
        whole = {key: np.concatenate([columns[key] for columns in found]) for key in found[0]}
        order = np.argsort(whole["row"] * len(self.fields) + whole["field"])
        return part, {key: column[order] for key, column in whole.items()}

    def finish(self) -> None:
        """Sum up the orbits that failed. If all did, then an empty field is no result."""
        if len(self.placed) == len(self) and not any(self.placed.values()):
            self.failures.fail()
        self.failures.finish()

    def tell(self, progress: Progress, index: int) -> None:
        """Report the orbits done, once a chunk is."""
        if progress:
            progress(min((index + 1) * self.rows, len(self.orbits)), len(self.orbits))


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

    They are those that `ephemeris` puts there. After `jax.distributed.initialize`, each process searches its own
    share of the orbits.

    Args:
        fields: `Observations`, a file of astrometry, or a file, DataFrame or dict with columns like `field`,
            `jd_utc`, `site`, `ra_deg`, `dec_deg` and `radius_deg`. As in a file, a bare `ra` is in degrees.
        site: as in `read_observations`, for the rows that name none.
        radius: in radians, for the fields that have none of their own; by default a quarter of a degree.
        magnitude_limit: leaves out fainter objects. Those of unknown brightness stay.
        dynamics: "two-body" or "planets"; by default what the orbits record, or else the planets.
        asteroids: whether the massive asteroids pull, where a row's forces have them.
        strict: makes a bad field an error. Otherwise `report` is told of it, as of orbits whose paths end early.
    """
    table, orbits = usable_fields(fields, site, radius, strict, report), as_orbits(orbits, report)
    search = _Search(
        orbits[my_share(len(orbits))],
        table,
        magnitude_limit,
        dynamics,
        asteroids,
        memory_mb,
        report,
    )
    pieces = []
    for index in range(len(search)):
        part, found = search[index]
        row, field = found.pop("row"), found.pop("field")
        pieces.append(
            found
            | {"name": part.name[row], "field": table.name[field], "jd_utc": table.jd_utc[field]}
        )
        search.tell(progress, index)
    search.finish()
    return Matches(
        **{key: np.concatenate([piece.pop(key) for piece in pieces]) for key in list(pieces[0])}
    )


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
    """Write `search_catalog` as `propagate_catalog` writes states. The fields are those of `usable_fields`."""
    search = _Search(
        orbits[my_share(len(orbits))],
        fields,
        magnitude_limit,
        dynamics,
        asteroids,
        memory_mb,
        report,
    )
    doubtful = doubtful_fits(orbits).any()

    def piece(index: int) -> Piece:
        part, found = search[index]
        seen = {SKY_COLUMNS[key][0]: found[key] * SKY_COLUMNS[key][1] for key in _SEEN}
        named, rows = np.unique(found["row"], return_inverse=True)
        if doubtful:
            seen["status"] = fit_statuses(part, found["row"])
        return {
            "field": labels(fields.name, found["field"]),
            "name": labels(part.name[named], rows),
            "jd_utc": fields.jd_utc[found["field"]],
            "ra_deg": seen.pop("ra_deg"),
            "dec_deg": seen.pop("dec_deg"),
            "separation_arcsec": found["separation"] / ARCSEC,
        } | seen

    inputs = (
        search.rows,
        search.limit,
        search.dynamics,
        *vars(fields).values(),
        *vars(search.orbits).values(),
    )
    write_pieces(
        out if callable(out) else my_part(out),
        len(search),
        piece,
        lambda: fingerprint(*inputs),
        report=report,
        finished=lambda index: search.tell(progress, index),
    )
    search.finish()
