"""Pictures of fits and populations. Each function returns a figure, and none needs a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jorbit import de440
from jorbit.conics.elements import Cometary
from jorbit.conics.plane import orientation
from jorbit.constants import ARCSEC, GM_SUN, J2000
from jorbit.errors import InputError
from jorbit.formats.text.decoding import PathLike
from jorbit.formats.writers import atomic_write, require_writable

_PERIODS = {"venus": 225, "earth": 366, "mars": 687, "jupiter": 4333, "neptune": 60_190}  # days
_SITE_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # red marks rejection, and grey the other sites
_REJECTED: dict[str, Any] = {"marker": "x", "color": "crimson", "s": 22, "linewidths": 1, "zorder": 3}


def require_picture(path: PathLike) -> None:
    """Raise now, rather than after the work, if no picture can be saved under this name."""
    if Path(path).suffix[1:].lower() not in FigureCanvasAgg.get_supported_filetypes():
        raise InputError(f"{path}: the picture format is unknown. End the name in .png, .pdf or .svg.")
    require_writable(path)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the suffix."""
    require_picture(path)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=110)


def new_figure(title: str, layout: str, size: tuple[float, float]) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure and its panels, laid out as in `subplot_mosaic`."""
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False)  # a name may hold dollar signs
    return figure, figure.subplot_mosaic(layout)


def _conic(state: np.ndarray, mu: float, reach: float) -> Float[np.ndarray, "n 3"]:
    """Return points along the conic of a state, out to the distance `reach`."""
    q, e, i, node, peri, _ = (float(x) for x in Cometary.from_state(state, 0.0, mu))
    toward, ahead, _ = np.asarray(orientation(i, node, peri)).T
    if q < 1e-6 * reach:
        return np.outer([0, -reach], toward)
    limit = np.arccos(np.clip((q * (1 + e) / max(reach, q) - 1) / max(e, 1e-12), -1, 1))
    anomaly = limit * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 600))
    r = q * (1 + e) / (1 + e * np.cos(anomaly))
    return np.outer(r * np.cos(anomaly), toward) + np.outer(r * np.sin(anomaly), ahead)


def _from_above(axes: Axes, reach: float, unit: str, *, planets: bool) -> None:
    axes.plot(0, 0, "o", color="orange" if planets else "black", markersize=6)
    for body, period in _PERIODS.items() if planets else ():
        path = de440.body_state(body, J2000 + np.linspace(0, period, 200))
        if reach / 12 < np.linalg.norm(path[0, :3]) < 1.1 * reach:
            axes.plot(*path[:, :2].T, color="0.75", linewidth=0.7, zorder=0)
            axes.annotate(
                body.title(), tuple(path[np.argmin(path[:, 1]), :2]), color="0.5", fontsize=7, ha="center", va="top"
            )
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.set_aspect("equal", adjustable="datalim")


def draw_orbit(axes: Axes, state: np.ndarray, mu: float, positions: np.ndarray, unit: str, *, planets: bool) -> None:
    """Draw an orbit and its data, seen from +z."""
    reach = 3 * np.linalg.norm(positions, axis=1).max()
    path = _conic(state, mu, reach)
    axes.plot(*path[:, :2].T, label="fitted orbit")
    axes.scatter(positions[:, 0], positions[:, 1], s=9, color="black", label="data", zorder=3)
    _from_above(axes, np.linalg.norm(path, axis=1).max(), unit, planets=planets)
    axes.legend(loc="upper right", fontsize=8)


def draw_residuals(axes: Axes, days: np.ndarray, residuals: np.ndarray, used: np.ndarray, unit: str) -> None:
    """Draw the three components of position residuals against time."""
    axes.axhline(0, color="0.7", linewidth=0.7)
    for label, column in zip("xyz", residuals.T, strict=True):
        axes.scatter(days[used], column[used], s=9, label=label)
    if not used.all():
        axes.scatter(np.repeat(days[~used], 3), residuals[~used].ravel(), label="rejected", **_REJECTED)
    axes.set(xlabel="time from the epoch", ylabel=f"observed − fitted{unit}")
    axes.legend(fontsize=8, ncols=4)


def positions_figure(title: str, times: np.ndarray, positions: np.ndarray, fit: Any, *, solar: bool) -> Figure:
    """Return the orbit with the data, and the residuals."""
    figure, axes = new_figure(title, "ab", (11, 4.8))
    unit = " (au)" if solar else ""
    draw_orbit(axes["a"], np.asarray(fit.state), float(fit.mu), positions, unit, planets=solar)
    draw_residuals(
        axes["b"],
        times - float(fit.epoch),
        np.asarray(fit.residuals)[: len(times)],
        np.asarray(fit.used)[: len(times)],
        unit,
    )
    return figure


def astrometry_figure(title: str, fit: Any, cloud: Sequence[np.ndarray] = ()) -> Figure:
    """Return the residuals by time and site, the path on the sky, and the orbit with any cloud of others."""
    figure, axes = new_figure(title, "aa;bb;cd;cd", (11, 9.5))
    observations, used, residuals = fit.observations, fit.used, fit.residuals / ARCSEC
    days = observations.jd_utc - fit.epoch
    sites, counts = np.unique(observations.site, return_counts=True)
    named = sites[np.argsort(-counts)[: len(_SITE_COLOURS)]]
    groups = [(site, observations.site == site, colour) for site, colour in zip(named, _SITE_COLOURS, strict=False)]
    groups.append(("other sites", ~np.isin(observations.site, named), "0.6"))
    limit = max(6 * float(fit.rms) / ARCSEC, 1e-3)
    ra = np.degrees(np.unwrap(observations.ra) if np.ptp(np.unwrap(observations.ra)) < 2 * np.pi else observations.ra)
    # Rejected observations that lie off the scale are drawn at its edge.
    panels = {key: (days, np.clip(column, -limit, limit)) for key, column in zip("ab", residuals.T, strict=True)}
    for key, (x, y) in (panels | {"c": (ra, np.degrees(observations.dec))}).items():
        for label, rows, colour in groups:
            if (rows & used).any():
                axes[key].scatter(
                    x[rows & used], y[rows & used], s=9, color=colour, label=label, zorder=1 + (colour != "0.6")
                )
        if not used.all():
            axes[key].scatter(x[~used], y[~used], label="rejected", **_REJECTED)
    for key, label in ("a", "RA·cos Dec"), ("b", "Dec"):
        axes[key].axhline(0, color="0.7", linewidth=0.7)
        axes[key].set(ylabel=f"{label}, O − C (″)", ylim=(-1.05 * limit, 1.05 * limit))
    axes["a"].legend(fontsize=8, ncols=10, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    axes["b"].set_xlabel(f"days from JD {fit.epoch:.2f}")
    axes["c"].set(xlabel="right ascension (°)", ylabel="declination (°)", title="Path on the sky")
    axes["c"].xaxis.set_major_formatter(lambda x, _: f"{x % 360:g}")
    axes["c"].invert_xaxis()

    reach = max(3 * np.linalg.norm(fit.state[:3]), 5.5)
    for k, state in enumerate(cloud):
        axes["d"].plot(
            *_conic(state, GM_SUN, reach)[:, :2].T,
            color="C0",
            alpha=0.15,
            linewidth=0.8,
            label=None if k else "orbits that fit",
        )
    path = _conic(fit.state, GM_SUN, reach)
    axes["d"].plot(*path[:, :2].T, color="C1" if len(cloud) else "C0", label="best fit")
    axes["d"].plot(*fit.state[:2], "o", color="black", markersize=4, label="at the epoch")
    _from_above(axes["d"], np.linalg.norm(path, axis=1).max(), " (au)", planets=True)
    axes["d"].set_title("Orbit, from the north ecliptic pole")
    axes["d"].legend(loc="upper right", fontsize=8)
    return figure


def population_figure(title: str, states: Float[np.ndarray, "n 6"], mu: np.ndarray, *, solar: bool) -> Figure:
    """Return where a population is at one time, and the sizes and shapes of its orbits."""
    figure, axes = new_figure(title, "ab", (12, 5.2))
    unit, size = " (au)" if solar else "", np.clip(8000 / len(states), 0.3, 25)
    reach = 1.2 * np.percentile(np.linalg.norm(states[:, :3], axis=1), 95)
    near = np.linalg.norm(states[:, :2], axis=1) <= reach
    axes["a"].scatter(states[near, 0], states[near, 1], s=size, linewidths=0)
    _from_above(axes["a"], reach, unit, planets=solar)
    axes["a"].set_title("Positions" + ("" if near.all() else f" ({np.sum(~near):,} lie farther out)"))
    elements = Cometary.from_state(states, 0.0, mu)
    points = axes["b"].scatter(elements.q, elements.e, c=np.degrees(elements.i), s=size, linewidths=0)
    axes["b"].set(xlabel=f"periapsis distance{unit}", ylabel="eccentricity", title="Orbits")
    if np.max(elements.q) > 50 * np.min(elements.q) > 0:
        axes["b"].set_xscale("log")
    figure.colorbar(points, label="inclination (°)")
    return figure
