"""What an ephemeris says of satellites in the Earth's own frame: range, sunlight, ground track."""

import erfa
import numpy as np
from jaxtyping import Float

from jorbit import de440
from jorbit.clock import Clock, ExactDates
from jorbit.constants import AU_KM, DAY_S
from jorbit.dynamics.geospace.sunlight import clearance
from jorbit.earth_frames import from_gcrf
from jorbit.frames import to_equatorial
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns
from jorbit.sky.observers import Observer
from jorbit.sky.pair_batching import Index, over_pairs
from jorbit.sky.satellite_directions import Station, direction_and_distance, station

_clearance = stored(clearance, serial=True)


def seen_in_earth_frame(states: Float[np.ndarray, "n m 6"], observer: Observer) -> Columns:
    """Return `ra`, `dec`, `distance`, `distance_rate` and `sunlit`, in an ephemeris's units.

    The direction is astrometric. The distance is as a radar on the ground measures it, and not the
    light's barycentric path, which differs by a part in ten thousand.
    """
    n, m, _ = states.shape
    whole = station(observer, Clock(float(observer.jd_tdb[0]), 0.0))
    sun = -AU_KM * to_equatorial(de440.body_state("earth", observer.jd_tdb)[:, :3])

    def seen(pairs: Index) -> Columns:
        rows, times = np.divmod(pairs, m)
        state = states[rows, times]
        site = Station._make(np.asarray(column)[times] for column in whole)
        ra, dec, distance = direction_and_distance(state, site)
        separation = state[:, :3] - np.asarray(site.position)
        receding = (separation * (state[:, 3:] - np.asarray(site.velocity))).sum(axis=1)
        return {
            "ra": ra,
            "dec": dec,
            "distance": distance / AU_KM,
            "distance_rate": receding / np.linalg.norm(separation, axis=1) * DAY_S / AU_KM,
            "sunlit": np.asarray(_clearance(state[:, :3].T, sun[times].T))[0],
        }

    columns = {name: column.reshape(n, m) for name, column in over_pairs(seen, n * m).items()}
    return columns | {"sunlit": columns["sunlit"] > 0}


def ground_points(
    states: Float[np.ndarray, "n m 6"], dates: ExactDates
) -> Float[np.ndarray, "n m 2"]:
    """Return the east longitude and the latitude on WGS84 beneath some states, in radians."""
    fixed = from_gcrf(states[..., :3], "ITRF", dates)
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, 1000 * np.nan_to_num(fixed))
    return np.where(np.isnan(fixed[..., :2]), np.nan, np.stack([longitude, latitude], axis=-1))
