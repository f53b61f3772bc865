"""Record what a release promises, for the tests beside this file. All the observations are simulated.

    PYTHONPATH=CHECKOUT python tests/promises/record.py tests/promises/VERSION

CHECKOUT holds the release. What is recorded is never edited afterwards: a later release gets a folder of its own.
"""

import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jorbit
from jorbit import formats
from jorbit.constants import DAY_S, SPEED_OF_LIGHT
from jorbit.records.observations import Radar
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5
# What the manual imports, besides the names in the two `__all__`.
SHOWN = [
    "jorbit.sky.simulation.simulate",
    "jorbit.frames.to_ecliptic",
    "jorbit.plots.save",
    "jorbit.plots.target_plane_figure",
]
# Classes that have no public name, and that callers meet as results.
RESULTS = [
    *("Transfer", "Approach", "Ephemeris", "AstrometryFit", "TableFit", "Likelihood", "Observer"),
    *("Paths", "Assessment", "Risk", "Entry", "TargetPlane", "Matches", "Inspection", "Radar"),
]
FITS = [
    "fit asteroid.obs --out planets.json",
    "fit asteroid.obs --nongravitational A2 --law water-ice --out pushed.json",
    "fit night.obs --dynamics two-body --out cloud.json",
    "fit asteroid.obs --dynamics two-body --out two-body.json",
    "fit asteroid.obs --dynamics two-body --out fitted.csv",
    "fit vectors.txt --out positions.json",
    "fit scaled.csv --mu 1.1 --fit-mu --out mu.json",
    "fit asteroid.obs --dynamics two-body --residuals residuals.csv",
]
TABLES = [
    "propagate comets.txt --at 2026-01-01 --at 2026-06-01 --out states.csv",
    "propagate comets.txt --at 2026-01-01 --out states.parquet",
    "propagate mu.json --at 5 --out other-mu.csv",
    "propagate pushed.json --at 2024-01-01 --out pushed.csv",
    "ephemeris comets.txt --site 500 --at 2026-06-01 --out sky.csv",
    "ephemeris planets.json --site G96 --at 2023-06-01 --out errors.csv",
    "search comets.txt --fields night.obs --radius 90 --dynamics two-body --out near.csv",
]
READ = (
    "name",
    "epoch",
    "state",
    "mu",
    "covariance",
    "nongravitational",
    "law",
    "frame",
    "origin",
    "dynamics",
)
NO_ORBITS = "sky.csv", "errors.csv", "near.csv", "residuals.csv"
SAMPLED = 6  # values of each array in a pickle
# The inner workings of a result, and what it only computes from its other attributes.
UNREAD = "misfit", "series", "elements", "element_covariance"


def signature(function):
    """Return each parameter's name, kind and default. A default that is no plain value is recorded as given."""

    def default(value):
        return (
            "required" if value is inspect.Parameter.empty else repr(value).partition(" at 0x")[0]
        )

    return [
        [p.name, p.kind.name, default(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(value):
    """Return what a program may rely on of a public value."""
    if not callable(value):
        return {"value": value}
    if not isinstance(value, type):
        return {"parameters": signature(value)}
    if issubclass(value, enum.Enum):
        return {"members": {member.name: member.value for member in value}}
    if issubclass(value, Exception):
        return {"bases": [base.__name__ for base in value.__mro__[1:]]}
    own = {
        name
        for base in value.__mro__
        if base.__module__.startswith("jorbit")
        for name in vars(base)
    }
    own |= (
        {field.name for field in dataclasses.fields(value)}
        if dataclasses.is_dataclass(value)
        else set()
    )
    names = sorted(
        name for name in own if not name.startswith("_") or name in ("__call__", "__getitem__")
    )
    methods = {
        name: signature(getattr(value, name))
        for name in names
        if inspect.isroutine(getattr(value, name, 0))
    }
    found = {"parameters": signature(value), "attributes": names, "methods": methods}
    return found | ({"tuple": list(value._fields)} if issubclass(value, tuple) else {})


def public(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def result_type(name):
    """Return a class that has no public name, and that callers meet as a result."""
    for path in jorbit.__all__:
        getattr(jorbit, path)
    modules = [module for key, module in sys.modules.items() if key.startswith("jorbit.")]
    return next(
        vars(module)[name] for module in modules if isinstance(vars(module).get(name), type)
    )


def commands():
    """Return whether each command's options take a value."""
    import typer

    from jorbit.cli import app

    return {
        name: {
            flag: not option.is_flag
            for option in command.params
            for flag in option.opts
            if flag.startswith("--")
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def interface():
    paths = [f"{module.__name__}.{name}" for module in (jorbit, formats) for name in module.__all__]
    names = {path: describe(public(path)) for path in (*paths, *SHOWN)}
    results = {name: describe(result_type(name)) for name in RESULTS}
    for result in (*results.values(), names["jorbit.Fit"]):
        del result["parameters"]  # callers do not build these
    return {"names": names, "results": results, "commands": commands()}


def read_back(path):
    orbits = formats.read_orbits(path)
    return {
        key: np.asarray(value).tolist()
        for key in READ
        if (value := getattr(orbits, key, None)) is not None
    }


def write_inputs(folder):
    rng = np.random.default_rng(0)
    state = np.asarray(
        jorbit.Cometary(1.1, 0.4, 0.2, 2.5, 0.3, EPOCH).to_state(EPOCH, jorbit.GM_SUN)
    )
    dates = (
        (EPOCH + 0.3 + np.arange(0, 40, 4)[:, None] + np.array([0, 0.02, 0.04])).ravel().round(5)
    )
    formats.write_mpc80(
        folder / "asteroid.obs", simulate("SIMUL01", state, EPOCH, "G96", dates, 2e-6, rng)
    )
    formats.write_mpc80(
        folder / "night.obs", simulate("SIMUL02", state, EPOCH, "G96", dates[:3], 2e-6, rng)
    )

    days = np.arange(20) * 5.0
    positions = np.asarray(jorbit.propagate(state, days, jorbit.GM_SUN))[:, :3] + rng.normal(
        0, 1e-7, (20, 3)
    )
    table = np.column_stack([days * jorbit.GM_SUN**0.5, positions])
    np.savetxt(folder / "scaled.csv", table, "%.12f", ",", header="t,x,y,z", comments="")
    rule = "*" * 79
    rows = "".join(
        f"{EPOCH + day:.9f} = A.D. {(np.datetime64('2023-02-25') + np.timedelta64(int(day), 'D')).item():%Y-%b-%d}"
        f" 00:00:00.0000 TDB\n X ={x: .15E} Y ={y: .15E} Z ={z: .15E}\n"
        for day, (x, y, z) in zip(days, positions, strict=True)
    )
    (folder / "vectors.txt").write_text(
        f"{rule}\nTarget body name: (Simulated)     {{source: simulated}}\n"
        f"Center body name: Sun (10)     {{source: simulated}}\nCenter-site name: BODY CENTER\n{rule}\n"
        f"Output units    : AU-D\nReference frame : Ecliptic of J2000.0\n{rule}\nJDTDB\n   X     Y     Z\n{rule}\n"
        f"$$SOE\n{rows}$$EOE\n{rule}\n"
    )
    (folder / "comets.txt").write_text(
        "".join(
            f"    CK26A0{k}0  2026 02  3.2500  0.500000  {e:8.6f}   20.0000   30.0000  140.0000  20260301"
            f"  10.0  4.0  {f'C/2026 A{k} (Simulated)':56} MadeUp\n"
            for k, e in enumerate((0.7, 1.0, 1.2), 1)
        )
    )


def with_echoes(observations, orbits):
    """Add a delay and a Doppler shift. They take both legs as equal, and have sigmas to match."""
    date, frequency = EPOCH + 10.3, 2.38e9
    sky = jorbit.ephemeris(orbits, "251", [date])
    delay = 2 * sky.distance[0, 0] / SPEED_OF_LIGHT * DAY_S
    shift = -2 * sky.distance_rate[0, 0] / SPEED_OF_LIGHT * frequency
    radar = Radar(
        name=observations.name[:2],
        jd_utc=np.full(2, date),
        doppler=np.array([False, True]),
        value=np.array([delay, shift]),
        sigma=np.array([0.1, 500.0]),
        frequency=np.full(2, frequency),
        transmitter=np.full(2, "251"),
        receiver=np.full(2, "251"),
        surface=np.zeros(2, bool),
        line=np.array([1, 2]),
    )
    return dataclasses.replace(observations, radar=radar)


def astrometry_results(files):
    """Return fits of astrometry of every sort, and what is made of them."""
    seen = jorbit.read_observations(files / "asteroid.obs")
    seen = seen[np.arange(len(seen)) // 3 % 2 == 0]
    [converged] = jorbit.fit_astrometry(seen)
    echoed = with_echoes(seen, converged.orbits)
    comet = jorbit.Cometary(1.1, 1.0, 0.2, 2.5, 0.3, EPOCH).to_state(EPOCH, jorbit.GM_SUN)
    comet_seen = simulate(
        "SIMUL03", comet, EPOCH, "G96", seen.jd_utc, 2e-6, np.random.default_rng(1)
    )
    sky = jorbit.ephemeris(converged, "G96", EPOCH + np.arange(2.0))
    assert np.isfinite(sky.altitude).all()  # which the table then remembers
    return {
        "fit-converged": converged,
        "fit-nongravitational": jorbit.fit_astrometry(
            seen, nongravitational=["A2"], law="water-ice"
        )[0],
        "fit-radar": jorbit.fit_astrometry(echoed, epoch=EPOCH)[0],
        "fit-undetermined": jorbit.fit_astrometry(seen[:3], dynamics="two-body")[0],
        "fit-two-nights": jorbit.fit_astrometry(seen[:5])[0],
        "fit-parabolic": jorbit.fit_astrometry(comet_seen, dynamics="two-body", parabolic=True)[0],
        "fit-failed": jorbit.fit_astrometry(seen[:1], dynamics="two-body")[0],
        "likelihood": jorbit.astrometry_likelihood(seen, converged.epoch),
        "likelihood-radar": jorbit.astrometry_likelihood(echoed, converged.epoch, "planets"),
        "likelihood-independent": jorbit.astrometry_likelihood(
            seen, converged.epoch, error_model="independent"
        ),
        "observations": echoed,
        "errors": jorbit.ErrorModel()(seen),
        "orbits": converged.orbits,
        "ephemeris": sky,
    }


def encounter_results():
    """Return the path, the approaches and the risk of a made-up orbit that hits the Earth."""
    arrival = EPOCH + 20
    planets = jorbit.Planets(EPOCH, arrival + 5)
    near = jorbit.body_state("earth", arrival) + np.array([-6e-4, 5e-4, 0, 0.006, -0.005, 0])
    paths = planets.paths(near[None], arrival, [EPOCH])
    state = paths.states[0, 0]
    covariance = np.diag([1e-14] * 3 + [1e-18] * 3)
    orbit = jorbit.Orbits(["made up"], EPOCH, state, covariance=covariance)
    return {
        "planets": planets,
        "paths": paths,
        "approaches": jorbit.close_approaches(
            state, EPOCH, EPOCH, arrival + 5, covariance=covariance
        ),
        "assessment": jorbit.impact_risk(orbit, arrival + 5, precision=0.2, completeness=1e-3)[0],
    }


def results(files):
    """Return one of everything that a public call returns, and that can be pickled."""
    positions = jorbit.read_positions(files / "vectors.txt")[:8]
    comets = jorbit.read_orbits(files / "comets.txt")
    state = comets.state[0]
    law = jorbit.Law(0.1, 2.0, 5.0, 4.0, 2.5)
    elements = jorbit.Cometary, jorbit.Keplerian, jorbit.Equinoctial
    night = jorbit.read_observations(files / "night.obs")
    return {
        **astrometry_results(files),
        **encounter_results(),
        "positions": positions,
        "positions-fit": jorbit.fit_positions(positions.times, positions.positions, jorbit.GM_SUN),
        "table-fit": jorbit.fit_table(positions)[0],
        "orbits-cloud": jorbit.fit_astrometry(night, dynamics="two-body")[0].with_cloud(4),
        "orbits-comets": comets,
        "planets-pushed": jorbit.Planets(
            EPOCH,
            EPOCH + 9,
            asteroids=False,
            nongravitational=(1e-9, 0, 0),
            law=law,
            delay=3.0,
            max_steps=99,
        ),
        "force-model": jorbit.ForceModel(nongravitational=(1e-9, 0.0, 0.0), law=law),
        "elements": [kind.from_state(state, EPOCH, jorbit.GM_SUN) for kind in elements],
        "error-model": jorbit.ErrorModel(night=0.1, sites_arcsec={"G96": 0.4}),
        "observer": jorbit.observer("G96", EPOCH + np.arange(2.0)),
        "transfer": jorbit.lambert(
            positions.positions[0], positions.positions[5], 25.0, jorbit.GM_SUN
        ),
        "matches": jorbit.search_catalog(comets, night[:1], radius=np.pi / 2, dynamics="two-body"),
        "inspection": formats.inspect(files / "night.obs"),
        "optimiser-state": jorbit.levenberg_marquardt().init(np.ones(2)),
        "codes": [
            jorbit.orbit_kind(state, jorbit.GM_SUN),
            jorbit.Kind.HYPERBOLA,
            jorbit.Status.CONVERGED,
        ],
        "input-error": jorbit.InputError("made up"),
    }


def contents(value):
    """Return a result's public attributes by name, or None if it is a mere value."""
    if isinstance(value, dict):
        return value
    if type(value) in (list, tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return dict(enumerate(value))
    if isinstance(value, enum.Enum | np.ndarray) or not type(value).__module__.startswith("jorbit"):
        return None
    names = [name for name in dir(value) if not name.startswith("_") and name not in UNREAD]
    found = {name: getattr(value, name) for name in names}
    if callable(found.get("table")):
        found["table"] = value.table()
    return {name: inner for name, inner in found.items() if not inspect.isroutine(inner)}


def readings(value, path=""):
    """Return the shape and a few values of every array that a result gives, by the path to it."""
    if (parts := contents(value)) is not None:
        return {
            key: row
            for name, part in parts.items()
            for key, row in readings(part, f"{path}/{name}").items()
        }
    array = np.asarray(value)
    if array.dtype == object:
        return {}
    chosen = np.linspace(0, array.size - 1, min(array.size, SAMPLED)).astype(int)
    return {path: [list(array.shape), array.ravel()[chosen].tolist()]}


def write_pickles(folder):
    (folder / "pickles").mkdir(exist_ok=True)
    with contextlib.chdir(folder / "files"):  # a table remembers its path
        made = results(Path())
    for name, value in made.items():
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(value))
    expected = {name: readings(value) for name, value in made.items()}
    state = made["fit-converged"].state
    for name in made:
        if name.startswith("likelihood"):
            expected[name] |= {"/state": state.tolist(), "/value": float(made[name](state))}
    text = json.dumps(expected, separators=(",", ":"))
    (folder / "readings.json").write_text(text.replace("},", "},\n") + "\n")


def main(folder):
    jax.config.update("jax_enable_x64", True)
    files, checkout = folder / "files", Path(jorbit.__file__).parents[1]
    files.mkdir(parents=True, exist_ok=True)
    (folder / "manual").mkdir(exist_ok=True)
    for page in checkout / "README.md", *checkout.glob("docs/*.md"):
        if blocks := re.findall(
            r"^```(?:python|console)\n.*?^```\n", page.read_text("utf-8"), re.M | re.S
        ):
            (folder / "manual" / f"{page.stem}.txt").write_text("\n".join(blocks), "utf-8")
    (folder / "interface.json").write_text(
        json.dumps(interface(), separators=(",", ":")).replace("},", "},\n") + "\n"
    )
    write_inputs(files)
    for command in *FITS, *TABLES:
        subprocess.run([sys.executable, "-m", "jorbit", *command.split()], cwd=files, check=True)
    outputs = [
        command.split()[-1] for command in (*FITS, *TABLES) if not command.endswith(NO_ORBITS)
    ]
    lines = ",\n".join(
        f"{json.dumps(name)}: {json.dumps(read_back(files / name))}" for name in outputs
    )
    (folder / "read_back.json").write_text(f"{{\n{lines}\n}}\n")
    write_pickles(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
