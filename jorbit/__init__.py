"""A differentiable orbit propagator and orbit fitter on JAX.

Importing this loads the two-body core alone. The other names load their modules on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jorbit.conics.elements import Cometary, Equinoctial, Keplerian
from jorbit.conics.geometry import Kind, orbit_kind, time_to_centre
from jorbit.conics.kepler import solve_barker, solve_kepler, solve_kepler_hyperbolic
from jorbit.conics.lambert import lambert
from jorbit.conics.plane import orbital_coordinates, orientation, polar_coordinates
from jorbit.conics.propagation import propagate
from jorbit.conics.sensitivity import propagate_covariance, propagate_samples, transition_matrix
from jorbit.constants import AU_KM, GM_SUN
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.catalogs.grids import propagate_catalog as propagate_catalog
    from jorbit.de440 import body_state as body_state
    from jorbit.dynamics.encounters import close_approaches as close_approaches
    from jorbit.dynamics.planets import Planets as Planets
    from jorbit.fitting.astrometry.fit import fit_astrometry as fit_astrometry
    from jorbit.fitting.levenberg_marquardt import levenberg_marquardt as levenberg_marquardt
    from jorbit.fitting.positions.measurements import fit_measurements as fit_measurements
    from jorbit.fitting.positions.measurements import fit_positions as fit_positions
    from jorbit.fitting.positions.measurements import log_likelihood as log_likelihood
    from jorbit.fitting.result import Fit as Fit
    from jorbit.formats.readers import read_observations as read_observations
    from jorbit.formats.readers import read_orbits as read_orbits
    from jorbit.formats.readers import read_positions as read_positions
    from jorbit.records.observations import Observations as Observations
    from jorbit.runtime.devices import shard as shard
    from jorbit.sky.ephemerides import ephemeris as ephemeris

__version__ = "0.1.0"

_LAZY = {
    "ErrorModel": "sky.error_model",
    "ForceModel": "records.forces",
    "astrometry_likelihood": "fitting.astrometry.likelihood",
    "impact_risk": "risk.assessment",
    "moid": "conics.moid",
    "observe": "sky.astrometry",
    "observer": "sky.observers",
    "reuse_memory": "runtime.memory",
    "search_catalog": "catalogs.search",
    "use_cache": "runtime.cache",
    "write_orbits": "fitting.records",
    "Fit": "fitting.result",
    "Observations": "records.observations",
    "Planets": "dynamics.planets",
    "body_state": "de440",
    "close_approaches": "dynamics.encounters",
    "ephemeris": "sky.ephemerides",
    "fit_astrometry": "fitting.astrometry.fit",
    "fit_measurements": "fitting.positions.measurements",
    "fit_positions": "fitting.positions.measurements",
    "levenberg_marquardt": "fitting.levenberg_marquardt",
    "log_likelihood": "fitting.positions.measurements",
    "propagate_catalog": "catalogs.grids",
    "read_observations": "formats.readers",
    "read_orbits": "formats.readers",
    "read_positions": "formats.readers",
    "shard": "runtime.devices",
}

__all__ = [
    "AU_KM",
    "GM_SUN",
    "Cometary",
    "Equinoctial",
    "InputError",
    "Keplerian",
    "Kind",
    "Orbits",
    "Status",
    "lambert",
    "orbit_kind",
    "orbital_coordinates",
    "orientation",
    "polar_coordinates",
    "propagate",
    "propagate_covariance",
    "propagate_samples",
    "solve_barker",
    "solve_kepler",
    "solve_kepler_hyperbolic",
    "time_to_centre",
    "transition_matrix",
]
__all__ += list(_LAZY)


def __getattr__(name: str) -> Any:
    if name in ("formats", "plots"):
        return importlib.import_module(f"jorbit.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'jorbit' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jorbit.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
