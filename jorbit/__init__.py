"""A differentiable orbit propagator and orbit fitter on JAX.

Each name loads its module on first use, so the command line can take charge of Ctrl-C before JAX is imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jorbit.pickles.hooks import prepare as _prepare_pickles

if TYPE_CHECKING:
    from jorbit.catalogs.grids import propagate_catalog as propagate_catalog
    from jorbit.catalogs.search import search_catalog as search_catalog
    from jorbit.conics.elements import Cometary as Cometary
    from jorbit.conics.elements import Equinoctial as Equinoctial
    from jorbit.conics.elements import Keplerian as Keplerian
    from jorbit.conics.geometry import Kind as Kind
    from jorbit.conics.geometry import orbit_kind as orbit_kind
    from jorbit.conics.geometry import time_to_centre as time_to_centre
    from jorbit.conics.kepler import solve_barker as solve_barker
    from jorbit.conics.kepler import solve_kepler as solve_kepler
    from jorbit.conics.kepler import solve_kepler_hyperbolic as solve_kepler_hyperbolic
    from jorbit.conics.lambert import lambert as lambert
    from jorbit.conics.moid import moid as moid
    from jorbit.conics.plane import orbital_coordinates as orbital_coordinates
    from jorbit.conics.plane import orientation as orientation
    from jorbit.conics.plane import polar_coordinates as polar_coordinates
    from jorbit.conics.propagation import propagate as propagate
    from jorbit.conics.sensitivity import propagate_covariance as propagate_covariance
    from jorbit.conics.sensitivity import propagate_samples as propagate_samples
    from jorbit.conics.sensitivity import transition_matrix as transition_matrix
    from jorbit.constants import AU_KM as AU_KM
    from jorbit.constants import GM_SUN as GM_SUN
    from jorbit.dynamics.bodies import body_state as body_state
    from jorbit.dynamics.encounters import close_approaches as close_approaches
    from jorbit.dynamics.planets import Planets as Planets
    from jorbit.errors import InputError as InputError
    from jorbit.fitting.astrometry.fit import fit_astrometry as fit_astrometry
    from jorbit.fitting.astrometry.likelihood import astrometry_likelihood as astrometry_likelihood
    from jorbit.fitting.levenberg_marquardt import levenberg_marquardt as levenberg_marquardt
    from jorbit.fitting.output import write_orbits as write_orbits
    from jorbit.fitting.positions.fit import fit_measurements as fit_measurements
    from jorbit.fitting.positions.fit import fit_positions as fit_positions
    from jorbit.fitting.positions.fit import log_likelihood as log_likelihood
    from jorbit.fitting.positions.table_fit import fit_table as fit_table
    from jorbit.fitting.result import Fit as Fit
    from jorbit.formats.readers import read_observations as read_observations
    from jorbit.formats.readers import read_orbits as read_orbits
    from jorbit.formats.readers import read_positions as read_positions
    from jorbit.pickles.kinds import restore as restore
    from jorbit.records.forces import ForceModel as ForceModel
    from jorbit.records.forces import Law as Law
    from jorbit.records.observations import Observations as Observations
    from jorbit.records.orbits import Orbits as Orbits
    from jorbit.risk.assessment import impact_risk as impact_risk
    from jorbit.runtime.cache import use_cache as use_cache
    from jorbit.runtime.memory import reuse_memory as reuse_memory
    from jorbit.runtime.sharding import shard as shard
    from jorbit.sky.astrometry import observe as observe
    from jorbit.sky.ephemerides import ephemeris as ephemeris
    from jorbit.sky.error_model import ErrorModel as ErrorModel
    from jorbit.sky.observers import observer as observer
    from jorbit.status import Status as Status

__version__ = "0.1.0"

_LAZY = {
    "AU_KM": "constants",
    "Cometary": "conics.elements",
    "Equinoctial": "conics.elements",
    "ErrorModel": "sky.error_model",
    "Fit": "fitting.result",
    "ForceModel": "records.forces",
    "GM_SUN": "constants",
    "InputError": "errors",
    "Keplerian": "conics.elements",
    "Kind": "conics.geometry",
    "Law": "records.forces",
    "Observations": "records.observations",
    "Orbits": "records.orbits",
    "Planets": "dynamics.planets",
    "Status": "status",
    "astrometry_likelihood": "fitting.astrometry.likelihood",
    "body_state": "dynamics.bodies",
    "close_approaches": "dynamics.encounters",
    "ephemeris": "sky.ephemerides",
    "fit_astrometry": "fitting.astrometry.fit",
    "fit_measurements": "fitting.positions.fit",
    "fit_positions": "fitting.positions.fit",
    "fit_table": "fitting.positions.table_fit",
    "impact_risk": "risk.assessment",
    "lambert": "conics.lambert",
    "levenberg_marquardt": "fitting.levenberg_marquardt",
    "log_likelihood": "fitting.positions.fit",
    "moid": "conics.moid",
    "observe": "sky.astrometry",
    "observer": "sky.observers",
    "orbit_kind": "conics.geometry",
    "orbital_coordinates": "conics.plane",
    "orientation": "conics.plane",
    "polar_coordinates": "conics.plane",
    "propagate": "conics.propagation",
    "propagate_catalog": "catalogs.grids",
    "propagate_covariance": "conics.sensitivity",
    "propagate_samples": "conics.sensitivity",
    "read_observations": "formats.readers",
    "read_orbits": "formats.readers",
    "read_positions": "formats.readers",
    "restore": "pickles.kinds",
    "reuse_memory": "runtime.memory",
    "search_catalog": "catalogs.search",
    "shard": "runtime.sharding",
    "solve_barker": "conics.kepler",
    "solve_kepler": "conics.kepler",
    "solve_kepler_hyperbolic": "conics.kepler",
    "time_to_centre": "conics.geometry",
    "transition_matrix": "conics.sensitivity",
    "use_cache": "runtime.cache",
    "write_orbits": "fitting.output",
}

__all__ = list(_LAZY)


def __getattr__(name: str) -> Any:
    if name in ("constants", "formats", "frames", "plots", "timescales"):
        return importlib.import_module(f"jorbit.{name}")
    if name not in _LAZY:
        raise AttributeError(f"module 'jorbit' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jorbit.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)


_prepare_pickles(__name__)
