"""What the pickles of release d4cf773 name, and what becomes of it.

They name each class by its module, and `pickle.load` imports that module. One that is gone gets a
stand-in from `add_former_modules`. One that remains but has lost a name needs the line
`__getattr__ = former_names(__name__)`. A class that stays at its path must still take the fields
that it had, in their order if it is a tuple, or have an entry in `MIGRATIONS`.
"""

import os
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jorbit.pickles.kinds import INVERSE_SQUARE, KINDS, LABELLED, LOAD_SERIES, Fields, find


class Retired:
    """The remains of an instance whose class is gone, for a migration to read."""

    names: tuple[str, ...] = ()
    """Of a named tuple's fields, which a pickle gives in order."""

    def __new__(cls, *values: object) -> "Retired":
        remains = super().__new__(cls)
        vars(remains).update(zip(cls.names, values, strict=True))
        return remains


class _Arc(Retired):
    names = ("observer", "axes", "errors", "weight", "echo", "row")


class _Estimate(Retired):
    names = (
        "unknowns",
        "spread",
        "chi_square",
        "residuals",
        "converged",
        "steps",
        "linear",
        "scores",
    )


class _Horizon(Retired):
    names = ("axes", "velocity", "sun", "moon")


class _Outcome(Retired):
    names = (
        "orbit",
        "anchor",
        "used",
        "chi_square",
        "scatter",
        "dof",
        "complete",
        "rivals",
        "linear",
    )


# From the path in a pickle, which never changes, to today's place or to a stand-in.
FORMER: dict[str, str | type[Retired]] = {
    "jorbit.conics.elements.Cometary": KINDS["Cometary"],
    "jorbit.conics.elements.Equinoctial": KINDS["Equinoctial"],
    "jorbit.conics.elements.Keplerian": KINDS["Keplerian"],
    "jorbit.conics.geometry.Kind": KINDS["Kind"],
    "jorbit.conics.lambert.Transfer": KINDS["Transfer"],
    "jorbit.dynamics.encounters.Approach": KINDS["Approach"],
    "jorbit.dynamics.entry.Entry": KINDS["Entry"],
    "jorbit.dynamics.integration.Paths": KINDS["Paths"],
    "jorbit.dynamics.planets.Planets": KINDS["Planets"],
    "jorbit.dynamics.stepping.Control": KINDS["Control"],
    "jorbit.dynamics.target_plane.TargetPlane": KINDS["TargetPlane"],
    "jorbit.dynamics.two_body.TwoBody": KINDS["TwoBody"],
    "jorbit.errors.InputError": KINDS["InputError"],
    "jorbit.fitting.astrometry.likelihood.Likelihood": KINDS["Likelihood"],
    "jorbit.fitting.astrometry.likelihood.Misfit": KINDS["Misfit"],
    "jorbit.fitting.astrometry.result.AstrometryFit": KINDS["AstrometryFit"],
    "jorbit.fitting.levenberg_marquardt.LevenbergMarquardtState": KINDS["LevenbergMarquardtState"],
    "jorbit.fitting.levenberg_marquardt._Point": KINDS["LevenbergMarquardtPoint"],
    "jorbit.fitting.positions.tables.TableFit": KINDS["TableFit"],
    "jorbit.fitting.result.Fit": KINDS["Fit"],
    "jorbit.formats.inspection.Inspection": KINDS["Inspection"],
    "jorbit.records.fields.Matches": KINDS["Matches"],
    "jorbit.records.forces.ForceModel": KINDS["ForceModel"],
    "jorbit.records.forces.Law": KINDS["Law"],
    "jorbit.records.observations.Observations": KINDS["Observations"],
    "jorbit.records.observations.Radar": KINDS["Radar"],
    "jorbit.records.orbits.Orbits": KINDS["Orbits"],
    "jorbit.records.positions.Positions": KINDS["Positions"],
    "jorbit.risk.result.Assessment": KINDS["Assessment"],
    "jorbit.risk.result.Risk": KINDS["Risk"],
    "jorbit.sky.ephemerides.Ephemeris": KINDS["Ephemeris"],
    "jorbit.sky.error_model.ErrorModel": KINDS["ErrorModel"],
    "jorbit.sky.observers.Observer": KINDS["Observer"],
    "jorbit.sky.observers.Site": KINDS["Site"],
    "jorbit.sky.radar.Echoes": KINDS["Echoes"],
    "jorbit.sky.whitening.Errors": KINDS["Errors"],
    "jorbit.sky.whitening.Shared": KINDS["SharedErrors"],
    "jorbit.sky.whitening.Whitening": KINDS["Whitening"],
    "jorbit.status.Status": KINDS["Status"],
    "jorbit.dynamics.chebyshev.load": LOAD_SERIES,
    "jorbit.dynamics.forces.inverse_square": INVERSE_SQUARE,
    "jorbit.runtime.labels.labelled": LABELLED,
    "jorbit.fitting.astrometry.arc.Arc": _Arc,
    "jorbit.fitting.astrometry.engine.Engine": Retired,
    "jorbit.fitting.astrometry.model.Estimate": _Estimate,
    "jorbit.fitting.astrometry.procedure.Outcome": _Outcome,
    "jorbit.sky.horizon.Horizon": _Horizon,
}


def former_names(module: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which gives what replaces each name that it has lost."""

    def replacement(name: str) -> Any:
        path = f"{module}.{name}"
        target = FORMER.get(path, path)
        if target == path:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return find(target) if isinstance(target, str) else target

    return replacement


def _exists(module: str) -> bool:
    """Return whether jorbit has a module or package of this name, without importing it."""
    # pathlib would add to the time before the command line can handle Ctrl-C.
    root = os.path.dirname(os.path.dirname(__file__))  # noqa: PTH120
    stem = root + module.removeprefix("jorbit").replace(".", os.sep)
    return any(map(os.path.exists, [f"{stem}.py", f"{stem}{os.sep}__init__.py"]))


def add_former_modules() -> None:
    """Put a stand-in in `sys.modules` for each module or package of `FORMER` that is gone."""
    for path in FORMER:
        name = path.rpartition(".")[0]
        while name not in sys.modules and not _exists(name):
            stand_in = ModuleType(name)
            stand_in.__spec__ = ModuleSpec(name, loader=None)
            vars(stand_in)["__getattr__"] = former_names(name)
            sys.modules[name] = stand_in
            name = name.rpartition(".")[0]


def _astrometry_fit(fields: Fields) -> Fields:
    """Keep of a fit's engine and outcome what its sigmas and its cloud need."""
    import jax
    import numpy as np

    if "_engine" not in fields:
        return fields
    kept = dict(fields)
    engine = kept.pop("_engine")
    outcome = kept.pop("_outcome")
    optical_rows = len(fields["used"])
    kept["_errors"] = jax.tree.map(lambda column: column[:optical_rows], engine.table.errors)
    kept["_parabolic"] = engine.parabolic
    if outcome is None:
        kept["_anchor"] = 0
        kept["_candidates"] = np.zeros((0, len(fields["full_covariance"])))
    else:
        kept["_anchor"] = int(outcome.anchor)
        kept["_candidates"] = np.array([outcome.orbit.unknowns, *outcome.rivals])
    return kept


def _ephemeris(fields: Fields) -> Fields:
    """Drop what the table had cached."""
    return {name: value for name, value in fields.items() if name not in ("_horizon", "_pointing")}


def _likelihood(fields: Fields) -> Fields:
    """Put the rows first in a whitening that had them last, in a batch of one, by level."""
    import numpy as np

    misfit = fields["misfit"]
    weight, levels, level_groups = misfit.whiten
    if weight.ndim == 3:
        return fields
    vectors = []
    groups = []
    for level, group in zip(levels, level_groups, strict=True):
        for vector in level[0]:
            vectors.append(vector.T)
            groups.append(group[0])
    rows = weight.shape[-1]
    whiten = type(misfit.whiten)(
        weight=np.moveaxis(weight[0], -1, 0),
        vectors=np.array(vectors, float).reshape(len(vectors), rows, 2),
        groups=np.array(groups, np.int32).reshape(len(groups), rows),
    )
    return fields | {"misfit": misfit._replace(whiten=whiten)}


# By kind, from an instance's attributes as they were to today's. Today's pass through unchanged.
MIGRATIONS: dict[str, Callable[[Fields], Fields]] = {
    "AstrometryFit": _astrometry_fit,
    "Ephemeris": _ephemeris,
    "Likelihood": _likelihood,
}


def set_state(kind: str) -> Callable[[Any, Fields], None]:
    """Return the `__setstate__` through which a changed kind takes an earlier pickle's fields."""

    def migrate(value: Any, fields: Fields) -> None:
        vars(value).update(MIGRATIONS[kind](fields))

    return migrate
