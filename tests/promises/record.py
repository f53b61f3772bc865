"""Record what a release promises, for the tests beside this file. All the observations are simulated.

    PYTHONPATH=CHECKOUT python tests/promises/record.py tests/promises/VERSION

CHECKOUT holds the release. What is recorded is never edited afterwards: a later release gets a folder of its own.
"""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jorbit
from jorbit import formats
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5
# What the manual imports, besides the names in the two `__all__`.
SHOWN = "jorbit.sky.simulation.simulate", "jorbit.frames.to_ecliptic"
FITS = [
    "fit asteroid.obs --out planets.json",
    "fit asteroid.obs --nongravitational A2 --law water-ice --out pushed.json",
    "fit night.obs --dynamics two-body --out cloud.json",
    "fit asteroid.obs --dynamics two-body --out two-body.json",
    "fit asteroid.obs --dynamics two-body --out fitted.csv",
    "fit vectors.txt --out positions.json",
    "fit scaled.csv --mu 1.1 --fit-mu --out mu.json",
]
TABLES = [
    "propagate comets.txt --at 2026-01-01 --at 2026-06-01 --out states.csv",
    "propagate comets.txt --at 2026-01-01 --out states.parquet",
    "propagate mu.json --at 5 --out other-mu.csv",
    "propagate pushed.json --at 2024-01-01 --out pushed.csv",
    "ephemeris comets.txt --site 500 --at 2026-06-01 --out sky.csv",
    "ephemeris planets.json --site G96 --at 2023-06-01 --out errors.csv",
]
READ = "name", "epoch", "state", "mu", "covariance", "nongravitational", "law", "frame", "origin", "dynamics"


def signature(function):
    """Return each parameter's name, kind and default. A default that is no plain value is recorded as given."""

    def default(value):
        return "required" if value is inspect.Parameter.empty else repr(value).partition(" at 0x")[0]

    return [[p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()]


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
    own = {name for base in value.__mro__ if base.__module__.startswith("jorbit") for name in vars(base)}
    own |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
    names = sorted(name for name in own if not name.startswith("_") or name in ("__call__", "__getitem__"))
    methods = {name: signature(getattr(value, name)) for name in names if inspect.isroutine(getattr(value, name, 0))}
    found = {"parameters": signature(value), "attributes": names, "methods": methods}
    return found | ({"tuple": list(value._fields)} if issubclass(value, tuple) else {})


def public(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def result_type(name):
    """Return a class that has no public name, and that callers meet as a result."""
    modules = [module for key, module in sys.modules.items() if key.startswith("jorbit.")]
    return next(vars(module)[name] for module in modules if isinstance(vars(module).get(name), type))


def commands():
    """Return whether each command's options take a value."""
    import typer

    from jorbit.cli import app

    return {
        name: {flag: not option.is_flag for option in command.params for flag in option.opts if flag.startswith("--")}
        for name, command in typer.main.get_command(app).commands.items()
    }


def interface():
    paths = [f"{module.__name__}.{name}" for module in (jorbit, formats) for name in module.__all__]
    names = {path: describe(public(path)) for path in (*paths, *SHOWN)}
    results = {name: describe(result_type(name)) for name in ("Transfer", "Approach", "Ephemeris", "AstrometryFit")}
    for result in (*results.values(), names["jorbit.Fit"]):
        del result["parameters"]  # callers do not build these
    return {"names": names, "results": results, "commands": commands()}


def read_back(path):
    orbits = formats.read_orbits(path)
    return {key: np.asarray(value).tolist() for key in READ if (value := getattr(orbits, key, None)) is not None}


def write_inputs(folder):
    rng = np.random.default_rng(0)
    state = np.asarray(jorbit.Cometary(1.1, 0.4, 0.2, 2.5, 0.3, EPOCH).to_state(EPOCH, jorbit.GM_SUN))
    dates = (EPOCH + 0.3 + np.arange(0, 40, 4)[:, None] + np.array([0, 0.02, 0.04])).ravel().round(5)
    formats.write_mpc80(folder / "asteroid.obs", simulate("SIMUL01", state, EPOCH, "G96", dates, 2e-6, rng))
    formats.write_mpc80(folder / "night.obs", simulate("SIMUL02", state, EPOCH, "G96", dates[:3], 2e-6, rng))

    days = np.arange(20) * 5.0
    positions = np.asarray(jorbit.propagate(state, days, jorbit.GM_SUN))[:, :3] + rng.normal(0, 1e-7, (20, 3))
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


def main(folder):
    jax.config.update("jax_enable_x64", True)
    files, checkout = folder / "files", Path(jorbit.__file__).parents[1]
    files.mkdir(parents=True, exist_ok=True)
    (folder / "manual").mkdir(exist_ok=True)
    for page in checkout / "README.md", *checkout.glob("docs/*.md"):
        if blocks := re.findall(r"^```(?:python|console)\n.*?^```\n", page.read_text("utf-8"), re.M | re.S):
            (folder / "manual" / f"{page.stem}.txt").write_text("\n".join(blocks), "utf-8")
    (folder / "interface.json").write_text(json.dumps(interface(), separators=(",", ":")).replace("},", "},\n") + "\n")
    write_inputs(files)
    for command in *FITS, *TABLES:
        subprocess.run([sys.executable, "-m", "jorbit", *command.split()], cwd=files, check=True)
    outputs = [command.split()[-1] for command in (*FITS, *TABLES) if not command.startswith("ephemeris")]
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(read_back(files / name))}" for name in outputs)
    (folder / "read_back.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
