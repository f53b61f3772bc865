"""`jorbit demo`: two fits that need no input, and simulated files for the other commands."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import jax
import numpy as np
import typer

import jorbit
from jorbit.cli import demo_satellites
from jorbit.cli.summary import say_records
from jorbit.cli.terminal import note, say, say_table
from jorbit.constants import ARCSEC, AU_KM, DAY_S, GM_SUN

if TYPE_CHECKING:
    from jorbit.fitting.result import Fit

_EPOCH = 2_460_000.5  # 2023 February 25
_MARS_YEAR = 686.98  # days
_DRAWS = 1_000_000
_TEN_YEARS = 3652.5  # days

# Simulated observations are from three real observatories in turn, three times in a night.
_SITES = ("G96", "703", "I41")
_EXPOSURES = np.array([0, 0.02, 0.04])  # days after the night's first
_FIRST_EXPOSURE = 0.3  # days after 0h UTC: about midnight at these sites
_NOISE = 0.2 * ARCSEC
_TDB_MINUS_UTC = 69.2 / DAY_S

# A made-up interstellar object, and the nights after _EPOCH on which it is seen.
_VISITOR = jorbit.Cometary(q=1.3, e=2.6, i=0.9, node=1.2, peri=0.35, tp=_EPOCH - 10)
_VISITOR_NIGHTS = np.arange(0, 40, 4)

# A made-up main belt: how many orbits, and the range of each column.
_BELT_SIZE = 2000
_BELT_RANGES = {
    "a": (2.1, 3.3),
    "e": (0, 0.25),
    "i": (0, 15),
    "om": (0, 360),
    "w": (0, 360),
    "ma": (0, 360),
    "H": (12, 18),
}

# A made-up asteroid, whose state at discovery was chosen so that it hits the Earth in 2030.
_DISCOVERY = 2_461_314.5  # 2026 October 1
_IMPACTOR_NIGHTS = np.arange(0, 64, 4)
_IMPACTOR = [
    1.00527888362055,
    0.1729398142301,
    0.05136754282269,
    -0.00720937933412,
    0.02023346528628,
    -0.00123163595197,
]


def _element_cells(orbit: jorbit.Cometary) -> list[str]:
    """Return a, e, i, the node, the argument of periapsis and its time, as text."""
    q, e, i, node, peri, tp = map(float, orbit)
    angles = [f"{np.degrees(angle):.4f}" for angle in (i, node, peri)]
    return [f"{q / (1 - e):.6f}", f"{e:.6f}", *angles, f"{tp:.3f}"]


def _compare_with_osculating(fit: "Fit") -> None:
    """Print the fitted elements of Mars beside those of its true state, and the residuals."""
    osculating = jorbit.Cometary.from_state(jorbit.body_state("mars", _EPOCH), _EPOCH, GM_SUN)
    labels = "a (au)", "e", "i (deg)", "node (deg)", "peri (deg)", "tp (JD)"
    rows = zip(labels, _element_cells(fit.elements), _element_cells(osculating), strict=True)
    say_table([("", "fitted", "osculating"), *rows], "<>>")
    say()
    status = jorbit.Status(int(fit.status)).name.lower()
    miss_km = 3**0.5 * fit.rms * AU_KM  # the rms is that of one coordinate
    say(f"  Status: {status}. Residuals: {miss_km:,.0f} km (rms distance).")
    say("  They are the pull of the other planets, which two-body motion leaves out.")


def _propagate_draws(fit: "Fit") -> np.ndarray:
    """Time the propagation of draws from a fit. Return where they end, in km from their mean."""
    draws = jorbit.propagate_samples(
        jax.random.key(0), fit.state, fit.covariance, 0.0, GM_SUN, count=_DRAWS
    )
    draws.block_until_ready()
    jorbit.propagate(draws, _TEN_YEARS, GM_SUN).block_until_ready()  # compiles
    began = time.perf_counter()
    later = np.asarray(jorbit.propagate(draws, _TEN_YEARS, GM_SUN))
    ms = 1e3 * (time.perf_counter() - began)
    offsets = (later[:, :3] - later[:, :3].mean(0)) * AU_KM
    say(f"  {_DRAWS:,} draws from the covariance were propagated ten years in {ms:.0f} ms.")
    say(f"  They spread over {np.sqrt(offsets.var(0).sum()):,.0f} km.")
    return offsets


def _fit_mars(folder: Path) -> None:
    """Fit two-body motion to real positions of Mars, and draw the result."""
    from jorbit import plots

    times = _EPOCH + np.linspace(0, 1, 100) * _MARS_YEAR
    positions = np.asarray(jorbit.body_state("mars", times))[:, :3]
    fit = jorbit.fit_positions(times, positions, GM_SUN, epoch=_EPOCH)
    say(f"Mars: {len(times)} real positions from JPL's DE440 over one period, fitted with no guess")
    say()
    _compare_with_osculating(fit)
    offsets = _propagate_draws(fit)

    figure, axes = plots.new_figure("Mars from DE440, fitted with two bodies", "abc", (15, 4.8))
    plots.draw_orbit(
        axes["a"], np.asarray(fit.state), GM_SUN, positions, " (au)", planets=True, date=_EPOCH
    )
    days = plots.calendar(axes["b"], times, "TDB")
    residuals_km = np.asarray(fit.residuals) * AU_KM
    plots.draw_residuals(axes["b"], days, residuals_km, np.asarray(fit.used), " (km)")
    axes["b"].set_title("Residuals: the pull of the planets", pad=22)
    axes["c"].hist2d(offsets[:, 0], offsets[:, 1], bins=150, cmin=1, norm="log")
    axes["c"].set(xlabel="Δx (km)", ylabel="Δy (km)", title="A million draws, ten years on")
    axes["c"].locator_params(nbins=5)
    picture = folder / "jorbit-demo.png"
    plots.save(figure, picture)
    say(f"  Plot: {picture}")


def _schedule(first_day: float, nights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the site and the UTC Julian date of each exposure, on some nights after a day."""
    sites = np.repeat(np.resize(_SITES, len(nights)), len(_EXPOSURES))
    dates = first_day + _FIRST_EXPOSURE + nights[:, None] + _EXPOSURES
    return sites, dates.ravel().round(5)  # as the 80-column format holds them


def _fit_visitor(folder: Path) -> None:
    """Write simulated astrometry of the interstellar object, and recover its orbit from it."""
    from jorbit import formats, plots
    from jorbit.fitting.output import results_of
    from jorbit.sky.simulation import simulate

    sites, dates = _schedule(_EPOCH, _VISITOR_NIGHTS)
    state = np.asarray(_VISITOR.to_state(_EPOCH, GM_SUN))
    seen = simulate("SIMUL01", state, _EPOCH, sites, dates, _NOISE, np.random.default_rng(0))
    path = folder / "jorbit-demo-simulated.obs"
    formats.write_mpc80(path, seen)

    say(
        f"A simulated interstellar object: {len(dates)} simulated observations "
        "in the MPC's 80-column format"
    )
    say(f"The truth is q = {_VISITOR.q} au and e = {_VISITOR.e}, under two-body motion.")
    say()
    fits = jorbit.fit_astrometry(path, dynamics="two-body", report=note)
    say_records(results_of(fits, note).records(), angles=True)
    picture = path.with_suffix(".png")
    plots.save(plots.astrometry_figure("A simulated interstellar object", fits[0]), picture)
    say()
    say(f"  Plot: {picture}")
    say(f"  To repeat it: jorbit fit {path} --dynamics two-body")


def _write_impactor(path: Path, rng: np.random.Generator) -> None:
    """Write simulated astrometry of the asteroid that hits the Earth."""
    from jorbit import formats
    from jorbit.sky.simulation import simulate

    sites, dates = _schedule(_DISCOVERY, _IMPACTOR_NIGHTS)
    # The planets carry it to each exposure. From there, two bodies serve for the light time.
    epochs = dates + _TDB_MINUS_UTC
    planets = jorbit.Planets(_DISCOVERY, dates[-1])
    [states], *_ = planets.propagate(np.array([_IMPACTOR]), _DISCOVERY, epochs)
    formats.write_mpc80(path, simulate("SIMUL02", states, epochs, sites, dates, _NOISE, rng))


def _write_belt(path: Path, rng: np.random.Generator) -> None:
    """Write a simulated catalogue of main-belt orbits."""
    from jorbit import formats

    columns: dict[str, np.ndarray] = {
        "name": np.char.add("simulated ", np.arange(1, _BELT_SIZE + 1).astype(str)),
        "epoch": np.full(_BELT_SIZE, _DISCOVERY),
    }
    for heading, (low, high) in _BELT_RANGES.items():
        columns[heading] = rng.uniform(low, high, _BELT_SIZE).round(5)
    with formats.atomic_write(path) as temporary, formats.TableWriter(temporary, "csv") as writer:
        writer.write(columns)


def _write_files_to_try(folder: Path) -> None:
    """Write and list the simulated files that the README's commands read."""
    from jorbit.formats.writers import open_output

    rng = np.random.default_rng(1)
    asteroid = folder / "simulated-asteroid.obs"
    catalogue = folder / "simulated-belt.csv"
    _write_impactor(asteroid, rng)
    _write_belt(catalogue, rng)
    satellite = folder / "simulated-satellite.tle"
    conjunction = folder / "simulated-conjunction.cdm"
    texts = {satellite: demo_satellites.TLE, conjunction: demo_satellites.conjunction_message()}
    for path, text in texts.items():
        with open_output(path) as file:
            file.write(text.encode())
    say("Simulated files for the README's commands")
    say()
    rows = [
        (str(asteroid), "a near-Earth asteroid that may hit"),
        (str(catalogue), f"{_BELT_SIZE:,} orbits"),
        (str(satellite), "a satellite in a low orbit"),
        (str(conjunction), "a close pass of two satellites"),
    ]
    say_table(rows, "<<")


def demo(
    out: Annotated[
        Path,
        typer.Option(metavar="FOLDER", help="Where to save the plots and the simulated files."),
    ] = Path(),
) -> None:
    """Recover the orbit of Mars, and that of a simulated interstellar object. Needs no file.

    \b
    Example:
      jorbit demo --out demo
    """
    out.mkdir(parents=True, exist_ok=True)
    note("The first run compiles, which takes about a minute. Later runs reuse the result.")
    _fit_mars(out)
    say()
    _fit_visitor(out)
    say()
    _write_files_to_try(out)
