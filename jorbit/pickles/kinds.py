"""A result is pickled as `jorbit.restore(kind, fields)`, which names no module that could move."""

import enum
import functools
import importlib
from collections.abc import Callable
from typing import Any

from jorbit.errors import InputError

Fields = dict[str, Any]

# A kind is the name under which a class is pickled. Pickles hold these keys, so never change one.
# Each value is the dotted path of the class: update it when the class moves or is renamed.
KINDS = {
    "Approach": "jorbit.dynamics.encounters.Approach",
    "Assessment": "jorbit.risk.result.Assessment",
    "AstrometryFit": "jorbit.fitting.astrometry.result.AstrometryFit",
    "Clock": "jorbit.clock.Clock",
    "Collision": "jorbit.conjunctions.probability.Collision",
    "Cometary": "jorbit.conics.elements.Cometary",
    "ConjunctionRisk": "jorbit.conjunctions.result.ConjunctionRisk",
    "ConjunctionRisks": "jorbit.conjunctions.result.ConjunctionRisks",
    "Conjunctions": "jorbit.records.conjunctions.Conjunctions",
    "Control": "jorbit.dynamics.integrator.system.Control",
    "Doubt": "jorbit.conjunctions.probability.Doubt",
    "Earth": "jorbit.dynamics.earth.Earth",
    "EarthEnvironment": "jorbit.dynamics.geospace.environment.Environment",
    "Echoes": "jorbit.sky.radar.Echoes",
    "Entry": "jorbit.dynamics.entry.Entry",
    "Ephemeris": "jorbit.sky.ephemerides.Ephemeris",
    "Equinoctial": "jorbit.conics.elements.Equinoctial",
    "ErrorModel": "jorbit.sky.error_model.ErrorModel",
    "Errors": "jorbit.sky.whitening.Errors",
    "Fit": "jorbit.fitting.result.Fit",
    "ForceModel": "jorbit.records.forces.ForceModel",
    "InputError": "jorbit.errors.InputError",
    "Inspection": "jorbit.formats.inspection.Inspection",
    "Keplerian": "jorbit.conics.elements.Keplerian",
    "Kind": "jorbit.conics.geometry.Kind",
    "Labelled": "jorbit.runtime.labels.Labelled",
    "Law": "jorbit.records.forces.Law",
    "LevenbergMarquardtPoint": "jorbit.fitting.levenberg_marquardt._Point",
    "LevenbergMarquardtState": "jorbit.fitting.levenberg_marquardt.LevenbergMarquardtState",
    "Likelihood": "jorbit.fitting.astrometry.likelihood.Likelihood",
    "Matches": "jorbit.records.fields.Matches",
    "Misfit": "jorbit.fitting.astrometry.likelihood.Misfit",
    "Observations": "jorbit.records.observations.Observations",
    "Observer": "jorbit.sky.observers.Observer",
    "Orbits": "jorbit.records.orbits.Orbits",
    "Paths": "jorbit.dynamics.integrator.block.Paths",
    "Planets": "jorbit.dynamics.planets.Planets",
    "Positions": "jorbit.records.positions.Positions",
    "Radar": "jorbit.records.observations.Radar",
    "Risk": "jorbit.risk.result.Risk",
    "SatelliteAstrometryFit": "jorbit.fitting.astrometry.geocentric.result.SatelliteFit",
    "Series": "jorbit.dynamics.solar_system.chebyshev.Series",
    "SharedErrors": "jorbit.sky.whitening.Shared",
    "Site": "jorbit.sky.observers.Site",
    "Status": "jorbit.status.Status",
    "TableFit": "jorbit.fitting.positions.table_fit.TableFit",
    "TargetPlane": "jorbit.dynamics.target_plane.TargetPlane",
    "Transfer": "jorbit.conics.lambert.Transfer",
    "TwoBody": "jorbit.dynamics.two_body.TwoBody",
    "Whitening": "jorbit.sky.whitening.Whitening",
}
# The functions that rebuild some of the kinds.
INVERSE_SQUARE = "jorbit.dynamics.solar_system.forces.inverse_square"
LABELLED = "jorbit.runtime.labels.labelled"
LOAD_SERIES = "jorbit.dynamics.solar_system.chebyshev.load"


@functools.cache
def find(place: str) -> Any:
    """Return what a dotted path names, importing its module."""
    module, _, name = place.rpartition(".")
    return getattr(importlib.import_module(module), name)


def _fields(value: Any) -> Fields:
    """Return what a value holds by name, less what it has cached."""
    if isinstance(value, enum.Enum):
        return {"value": value.value}
    fields = value._asdict() if hasattr(value, "_asdict") else {}
    for name, attribute in getattr(value, "__dict__", {}).items():
        if not isinstance(getattr(type(value), name, None), functools.cached_property):
            fields[name] = attribute
    return fields


def _build(cls: Any, fields: Fields) -> Any:
    """Undo `_fields`. A field that was added after the pickle was written takes its default."""
    if issubclass(cls, enum.Enum):
        return cls(fields["value"])
    declared = cls._fields if issubclass(cls, tuple) else getattr(cls, "__dataclass_fields__", ())
    arguments = {name: fields[name] for name in declared if name in fields}
    if issubclass(cls, tuple) or len(arguments) < len(declared):
        value = cls(**arguments)
    else:
        value = object.__new__(cls)  # a whole value was checked when it was made
        vars(value).update(arguments)
    for name in fields.keys() - arguments.keys():
        object.__setattr__(value, name, fields[name])
    return value


def _error_fields(error: Any) -> Fields:
    return {"args": error.args, **vars(error)}


def _build_error(cls: Any, fields: Fields) -> Any:
    error = cls()
    for name, value in fields.items():
        setattr(error, name, value)
    return error


def _label_fields(label: Any) -> Fields:
    import numpy as np

    return {"code": np.asarray(label), "member": label.member}


def _build_label(_: type, fields: Fields) -> Any:
    member = fields["member"]
    return fields["code"] if member is None else find(LABELLED)(fields["code"], type(member))


def _planets_fields(planets: Any) -> Fields:
    fields = _fields(planets)
    if getattr(planets.law, "func", None) is find(INVERSE_SQUARE):
        fields["law"] = "inverse-square"
    return fields


def _build_planets(cls: type, fields: Fields) -> Any:
    from jax.tree_util import Partial

    if isinstance(fields["law"], str):
        fields = fields | {"law": Partial(find(INVERSE_SQUARE))}
    return _build(cls, fields)


def _series_fields(series: Any) -> Fields:
    """Return the span alone, less the day that loading adds to each end. The rest is in DE440."""
    return {"start_jd": float(series.start) + 1, "stop_jd": float(series.stop) - 1}


def _build_series(_: type, fields: Fields) -> Any:
    return find(LOAD_SERIES)(fields["start_jd"], fields["stop_jd"])


# The kinds whose fields are not simply their attributes.
_OWN_FIELDS: dict[str, Callable[[Any], Fields]] = {
    "InputError": _error_fields,
    "Labelled": _label_fields,
    "Planets": _planets_fields,
    "Series": _series_fields,
}
_OWN_BUILDS: dict[str, Callable[[Any, Fields], Any]] = {
    "InputError": _build_error,
    "Labelled": _build_label,
    "Planets": _build_planets,
    "Series": _build_series,
}


def restore(kind: str, fields: Fields) -> Any:
    """Rebuild a result from its kind and its fields. Pickles call this, and programs need not."""
    if kind not in KINDS:
        raise InputError(f"This pickle holds an unknown kind, {kind!r}. Use a later jorbit.")
    return _OWN_BUILDS.get(kind, _build)(find(KINDS[kind]), fields)


restore.__module__ = "jorbit"  # the name under which pickle writes it


def reduce(kind: str, value: object) -> tuple[Callable[[str, Fields], Any], tuple[str, Fields]]:
    """Return the call that rebuilds a value, for `pickle` and `copy`."""
    return restore, (kind, _OWN_FIELDS.get(kind, _fields)(value))
