"""`jorbit demo`."""

import time
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import jorbit
from jorbit.cli.summary import say_records
from jorbit.cli.terminal import note, say, say_table
from jorbit.constants import ARCSEC, AU_KM, DAY_S, GM_SUN

_EPOCH, _MARS_YEAR = 2_460_000.5, 686.98  # 2023 February 25; days
_DRAWS, _AHEAD = 1_000_000, 3652.5
# A made-up interstellar object, seen from three real observatories on ten nights.
_VISITOR = jorbit.Cometary(q=1.3, e=2.6, i=0.9, node=1.2, peri=0.35, tp=_EPOCH - 10)
_SITES, _NIGHTS, _NOISE = ("G96", "703", "I41"), np.arange(0, 40, 4), 0.2 * ARCSEC
# A made-up asteroid, found on 2026 October 1, whose state was chosen so that it hits the Earth in 2030.
_DISCOVERY, _FOLLOW_UP, _BELT = 2_461_314.5, np.arange(0, 64, 4), 2000
_IMPACTOR = [
    1.00527888362055,
    0.1729398142301,
    0.05136754282269,
    -0.00720937933412,
    0.02023346528628,
    -0.00123163595197,
]


def _mars(folder: Path) -> None:
    from jorbit import plots

    times = _EPOCH + np.linspace(0, 1, 100) * _MARS_YEAR
    positions = np.asarray(jorbit.body_state("mars", times))[:, :3]
    fit = jorbit.fit_positions(times, positions, GM_SUN, epoch=_EPOCH)
    osculating = jorbit.Cometary.from_state(jorbit.body_state("mars", _EPOCH), _EPOCH, GM_SUN)

    def cells(orbit: jorbit.Cometary) -> list[str]:
        q, e, i, node, peri, tp = map(float, orbit)
        return [
            f"{q / (1 - e):.6f}",
            f"{e:.6f}",
            *(f"{np.degrees(x):.4f}" for x in (i, node, peri)),
            f"{tp:.3f}",
        ]

    say(f"Mars: {len(times)} real positions from JPL's DE440 over one period, fitted with no guess")
    say()
    labels = "a (au)", "e", "i (deg)", "node (deg)", "peri (deg)", "tp (JD)"
    say_table(
        [
            ("", "fitted", "osculating"),
            *zip(labels, cells(fit.elements), cells(osculating), strict=True),
        ],
        "<>>",
    )
    say()
    status, miss = jorbit.Status(int(fit.status)).name.lower(), 3**0.5 * fit.rms * AU_KM
    say(f"  Status: {status}. Residuals: {miss:,.0f} km (rms distance).")
    say("  They are the pull of the other planets, which two-body motion leaves out.")

    draws = jorbit.propagate_samples(
        jax.random.key(0), fit.state, fit.covariance, 0.0, GM_SUN, count=_DRAWS
    )
    draws.block_until_ready()
    jorbit.propagate(draws, _AHEAD, GM_SUN).block_until_ready()  # compiles
    began = time.perf_counter()
    later = np.asarray(jorbit.propagate(draws, _AHEAD, GM_SUN))
    seconds, offsets = time.perf_counter() - began, (later[:, :3] - later[:, :3].mean(0)) * AU_KM
    say(
        f"  {_DRAWS:,} draws from the covariance were propagated ten years in {seconds * 1e3:.0f} ms."
    )
    say(f"  They spread over {np.sqrt(offsets.var(0).sum()):,.0f} km.")

    figure, axes = plots.new_figure("Mars from DE440, fitted with two bodies", "abc", (15, 4.8))
    plots.draw_orbit(
        axes["a"], np.asarray(fit.state), GM_SUN, positions, " (au)", planets=True, date=_EPOCH
    )
    plots.draw_residuals(
        axes["b"],
        plots.calendar(axes["b"], times, "TDB"),
        np.asarray(fit.residuals) * AU_KM,
        np.asarray(fit.used),
        " (km)",
    )
    axes["b"].set_title("Residuals: the pull of the planets", pad=22)
    axes["c"].hist2d(offsets[:, 0], offsets[:, 1], bins=150, cmin=1, norm="log")
    axes["c"].set(xlabel="Δx (km)", ylabel="Δy (km)", title="A million draws, ten years on")
    axes["c"].locator_params(nbins=5)
    plots.save(figure, folder / "jorbit-demo.png")
    say(f"  Plot: {folder / 'jorbit-demo.png'}")


def _visitor(folder: Path) -> None:
    from jorbit import formats, plots
    from jorbit.fitting.output import results_of
    from jorbit.sky.simulation import simulate

    dates = (_EPOCH + 0.3 + _NIGHTS[:, None] + np.array([0, 0.02, 0.04])).ravel().round(5)
    sites = np.repeat(np.resize(_SITES, len(_NIGHTS)), 3)
    state, path = (
        np.asarray(_VISITOR.to_state(_EPOCH, GM_SUN)),
        folder / "jorbit-demo-simulated.obs",
    )
    formats.write_mpc80(
        path, simulate("SIMUL01", state, _EPOCH, sites, dates, _NOISE, np.random.default_rng(0))
    )

    say(
        f"A simulated interstellar object: {len(dates)} simulated observations in the MPC's 80-column format"
    )
    say(f"The truth is q = {_VISITOR.q} au and e = {_VISITOR.e}, under two-body motion.")
    say()
    fits = jorbit.fit_astrometry(path, dynamics="two-body", report=note)
    say_records(results_of(fits, note).records(), angles=True)
    plots.save(
        plots.astrometry_figure("A simulated interstellar object", fits[0]),
        path.with_suffix(".png"),
    )
    say()
    say(f"  Plot: {path.with_suffix('.png')}")
    say(f"  To repeat it: jorbit fit {path} --dynamics two-body")


def _files_to_try(folder: Path) -> None:
    from jorbit import formats
    from jorbit.sky.simulation import simulate

    rng, asteroid, catalogue = (
        np.random.default_rng(1),
        folder / "simulated-asteroid.obs",
        folder / "simulated-belt.csv",
    )
    dates = (_DISCOVERY + 0.3 + _FOLLOW_UP[:, None] + np.array([0, 0.02, 0.04])).ravel().round(5)
    epochs = dates + 69.2 / DAY_S  # TDB; from each, two bodies serve for the light's time
    states = jorbit.Planets(_DISCOVERY, dates[-1]).propagate(
        np.array([_IMPACTOR]), _DISCOVERY, epochs
    )[0][0]
    seen = simulate(
        "SIMUL02",
        states,
        epochs,
        np.repeat(np.resize(_SITES, len(_FOLLOW_UP)), 3),
        dates,
        _NOISE,
        rng,
    )
    formats.write_mpc80(asteroid, seen)

    ranges = {
        "a": (2.1, 3.3),
        "e": (0, 0.25),
        "i": (0, 15),
        "om": (0, 360),
        "w": (0, 360),
        "ma": (0, 360),
        "H": (12, 18),
    }
    columns = {
        "name": np.char.add("simulated ", np.arange(1, _BELT + 1).astype(str)),
        "epoch": np.full(_BELT, _DISCOVERY),
    }
    with (
        formats.atomic_write(catalogue) as temporary,
        formats.TableWriter(temporary, "csv") as writer,
    ):
        writer.write(
            columns | {key: rng.uniform(*ends, _BELT).round(5) for key, ends in ranges.items()}
        )
    say("Simulated files for the README's commands")
    say()
    say_table(
        [
            (str(asteroid), "a near-Earth asteroid that may hit"),
            (str(catalogue), f"{_BELT:,} orbits"),
        ],
        "<<",
    )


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
    _mars(out)
    say()
    _visitor(out)
    say()
    _files_to_try(out)
