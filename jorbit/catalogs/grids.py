"""Grids of orbits and times, streamed to a table: states, or places on the sky."""

import hashlib
import warnings
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from jorbit import __version__, de440
from jorbit.catalogs.chunks import DEFAULT_MEMORY_MB, Chunks, states_at
from jorbit.catalogs.resumable import Piece, require_space, write_pieces
from jorbit.constants import ARCSEC, AU_KM, DAY_S, GM_SUN
from jorbit.dynamics.tables import about_the_sun, choose_dynamics
from jorbit.errors import InputError
from jorbit.formats.orbits.position_tables import STATE_COLUMNS
from jorbit.formats.text.decoding import PathLike
from jorbit.formats.text.reporting import MAX_LISTED, shown
from jorbit.records.orbits import Orbits
from jorbit.runtime.arguments import require_float64
from jorbit.runtime.processes import my_part, my_share
from jorbit.status import Status

# In a year the planets move a typical asteroid by tens of arcseconds.
_FAR_FROM_EPOCH = 365.25

# Each column of an ephemeris: its field in `Ephemeris`, and the factor to the unit in its name.
_SKY_COLUMNS = {
    "ra_deg": ("ra", 180 / np.pi),
    "dec_deg": ("dec", 180 / np.pi),
    "ra_rate_arcsec_per_hour": ("ra_rate", 1 / ARCSEC / 24),
    "dec_rate_arcsec_per_hour": ("dec_rate", 1 / ARCSEC / 24),
    "distance_au": ("distance", 1),
    "distance_rate_km_per_s": ("distance_rate", AU_KM / DAY_S),
    "sun_distance_au": ("sun_distance", 1),
    "elongation_deg": ("elongation", 180 / np.pi),
    "phase_deg": ("phase", 180 / np.pi),
    "v_mag": ("magnitude", 1),
    "sigma_major_arcsec": ("sigma_major", 1 / ARCSEC),
    "sigma_minor_arcsec": ("sigma_minor", 1 / ARCSEC),
    "sigma_angle_deg": ("position_angle", 180 / np.pi),
}

Report = Callable[[str], None]
Progress = Callable[[int, int], None] | None
Compute = Callable[[Orbits, np.ndarray, Chunks], tuple[Piece, np.ndarray]]
"""From some orbits and times to (n, m) columns or labels, the first NaN where there is no result, and statuses."""


def _checked(orbits: Orbits, times: ArrayLike, dynamics: str | None, report: Report) -> tuple[Orbits, np.ndarray, str]:
    require_float64()
    orbits, dates, chosen = (
        about_the_sun(orbits),
        np.atleast_1d(np.asarray(times, float)),
        choose_dynamics(dynamics, orbits),
    )
    if dates.ndim != 1 or not dates.size or not np.isfinite(dates).all():
        raise InputError("The times must be a list of one or more finite numbers.")
    if chosen == "planets":
        de440.require_covered([dates.min(), dates.max()])
    gap = np.maximum(dates.max() - orbits.epoch, orbits.epoch - dates.min())
    if not (dynamics or orbits.dynamics) and orbits.origin == "sun" and (far := np.sum(gap > _FAR_FROM_EPOCH)):
        report(
            f"The dates are far from the epoch of {far:,} of {len(orbits):,} orbits (up to {gap.max() / 365.25:,.1f} "
            "years), and two-body motion leaves out the planets. Use --dynamics planets for accuracy."
        )
    return orbits, dates, chosen


def _fingerprint(*parts: object) -> str:
    digest = hashlib.sha256(__version__.encode())
    for part in parts:
        plain = isinstance(part, np.ndarray) and part.dtype.kind in "fU"
        digest.update(np.ascontiguousarray(part).data if plain else repr(np.asarray(part, object).tolist()).encode())
    return digest.hexdigest()[:32]


def _write_grid(
    orbits: Orbits,
    times: np.ndarray,
    out: PathLike | None,
    compute: Compute,
    *,
    heading: str,
    numbers: int,
    settings: tuple[str, ...],
    memory_mb: float,
    report: Report,
    progress: Progress,
) -> None:
    orbits, out = orbits[my_share(len(orbits))], my_part(out)
    if not len(orbits):
        return
    chunks = Chunks.under(memory_mb, len(orbits), len(times), numbers=numbers, planets="planets" in settings)
    total, failures = len(orbits) * len(times), 0
    text = round(np.mean([len(str(name)) for name in orbits.name[:: len(orbits) // 1000 + 1]]))
    require_space(out, total, numbers, text, in_pieces=len(chunks) > 1)

    def piece(index: int) -> Piece:
        nonlocal failures
        rows, columns = chunks[index]
        part, dates = orbits[rows], times[columns]
        values, status = compute(part, dates, chunks)
        for row in np.flatnonzero(status != Status.CONVERGED):
            if (failures := failures + 1) <= MAX_LISTED:
                report(
                    f"{shown(str(part.name[row]))} is left out where it has no position. {Status(status[row]).message}"
                )
        reached = np.isfinite(next(iter(values.values())))
        keep = slice(None) if reached.all() else reached.ravel()
        which = np.repeat(np.arange(len(part), dtype=np.int32), len(dates))[keep]

        def column(value: np.ndarray | str) -> pa.Array:
            if isinstance(value, str):
                return pa.DictionaryArray.from_arrays(np.zeros(len(which), np.int8), [value])
            return pa.array(np.broadcast_to(value, reached.shape).ravel()[keep], from_pandas=True)

        names = pa.DictionaryArray.from_arrays(which, pa.array(part.name.tolist(), pa.string()))
        return {"name": names} | {key: column(value) for key, value in ({heading: dates} | values).items()}

    def finished(index: int) -> None:
        rows, columns = chunks[index]
        if progress:
            progress((rows.stop - 1) * len(times) + columns.stop, total)

    fingerprint = (
        _fingerprint(times, chunks.rows, chunks.columns, heading, *settings, *vars(orbits).values())
        if len(chunks) > 1
        else ""
    )
    write_pieces(out, len(chunks), piece, fingerprint, report=report, finished=finished)
    if failures > MAX_LISTED:
        report(f"{failures:,} orbits in all have times with no position.")


def propagate_catalog(
    orbits: Orbits,
    times: ArrayLike,
    out: PathLike | None,
    *,
    dynamics: str | None = None,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write the state of every orbit at every time to a .csv or .parquet file, or to standard output.

    The file appears only when whole, and the same call resumes an interrupted run. After
    `jax.distributed.initialize`, each process writes its share of the orbits to a part file of its own.

    Args:
        times: TDB Julian dates.
        dynamics: "two-body" or "planets"; by default what the orbits record, or else two bodies.
        memory_mb: the cap on the memory for states in flight.
        report: is told of warnings, and of orbits whose paths end early.
        progress: is told the states done so far, and their total.
    """
    orbits, dates, chosen = _checked(orbits, times, dynamics, report)
    standard = chosen == "planets" or (
        (orbits.frame, orbits.origin) == ("ecliptic", "sun") and np.allclose(orbits.mu, GM_SUN, 1e-10, 0)
    )

    def compute(part: Orbits, dates: np.ndarray, chunks: Chunks) -> tuple[Piece, np.ndarray]:
        states, status = states_at(part, dates, chosen, chunks)
        columns = dict(zip(STATE_COLUMNS[2:], np.moveaxis(states, -1, 0), strict=True))
        labels = {"mu": part.mu[:, None], "frame": part.frame, "origin": part.origin}
        return columns if standard else columns | labels, status

    _write_grid(
        orbits,
        dates,
        out,
        compute,
        heading="jd_tdb",
        numbers=7 if standard else 9,
        settings=(chosen,),
        memory_mb=memory_mb,
        report=report,
        progress=progress,
    )


def write_ephemeris(
    orbits: Orbits,
    site: str,
    times: ArrayLike,
    out: PathLike | None,
    *,
    dynamics: str | None = None,
    memory_mb: float = DEFAULT_MEMORY_MB,
    report: Report = warnings.warn,
    progress: Progress = None,
) -> None:
    """Write `jorbit.ephemeris` at UTC Julian dates as `propagate_catalog` writes states. Unknowns are empty."""
    from jorbit.sky.ephemerides import ephemeris
    from jorbit.sky.observers import locate

    orbits, dates, chosen = _checked(orbits, times, dynamics, report)
    locate(site, [dates.min(), dates.max()])  # fails before any output, if the site or a date is unknown

    def compute(part: Orbits, dates: np.ndarray, _: Chunks) -> tuple[Piece, np.ndarray]:
        table = ephemeris(part, site, dates, dynamics=chosen)
        return {key: getattr(table, field) * factor for key, (field, factor) in _SKY_COLUMNS.items()}, table.status

    _write_grid(
        orbits,
        dates,
        out,
        compute,
        heading="jd_utc",
        numbers=len(_SKY_COLUMNS) + 1,
        settings=(chosen, site),
        memory_mb=memory_mb,
        report=report,
        progress=progress,
    )
