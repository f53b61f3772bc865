"""Pictures of fits and populations. Each function returns a figure, and none needs a display."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from matplotlib import dates, font_manager
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jorbit import de440
from jorbit.conics.elements import Cometary
from jorbit.constants import ARCSEC, GM_SUN, J2000
from jorbit.errors import InputError, visible
from jorbit.fitting.result import Fit
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import open_output, require_writable
from jorbit.records.columns import day_of

if TYPE_CHECKING:
    from jorbit.fitting.astrometry.result import AstrometryFit
    from jorbit.risk.result import Assessment

_PERIODS = {"venus": 225, "earth": 366, "mars": 687, "jupiter": 4333, "neptune": 60_190}  # days
_SITE_COLOURS = (
    "C0",
    "C1",
    "C2",
    "C4",
    "C5",
    "C6",
    "C8",
    "C9",
)  # red marks rejection, and grey the other sites
_REJECTED: dict[str, Any] = {
    "marker": "x",
    "color": "crimson",
    "s": 22,
    "linewidths": 1,
    "zorder": 3,
}


def require_picture(path: PathLike) -> None:
    """Raise now, rather than after the work, if no picture can be saved under this name."""
    if Path(path).suffix[1:].lower() not in FigureCanvasAgg.get_supported_filetypes():
        raise InputError(
            f"{path}: the picture format is unknown. End the name in .png, .pdf or .svg."
        )
    require_writable(path)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, in the format of the suffix."""
    require_picture(path)
    # Drawn in memory, so that a failed write does not depend on each of matplotlib's backends reporting it.
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=110)
    with open_output(path) as file:
        file.write(picture.getvalue())


def _drawable(text: str) -> str:
    """Return text from a file with control characters, and those that the font lacks, spelt out as codes."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    letters = (
        one if font.get_char_index(ord(one)) else one.encode("unicode_escape").decode()
        for one in visible(text)
    )
    return "".join(letters)


def new_figure(
    title: str, layout: str, size: tuple[float, float]
) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure and its panels, laid out as in `subplot_mosaic`."""
    figure = Figure(size, layout="constrained")
    figure.suptitle(_drawable(title), parse_math=False)  # a name may hold dollar signs
    return figure, figure.subplot_mosaic(layout)


def _conic(state: np.ndarray, mu: float, reach: float) -> Float[np.ndarray, "n 3"]:
    """Return points along the conic of a state, out to the distance `reach`."""
    r, v = np.reshape(state, (2, 3))
    momentum, outward = np.cross(r, v), r / np.linalg.norm(r)
    p, apse = momentum @ momentum / mu, np.cross(v, momentum) / mu - outward
    if p < 1e-6 * reach:
        return np.outer([0, 1 / max(1 / np.linalg.norm(r) - v @ v / (2 * mu), 1 / reach)], outward)
    e = np.linalg.norm(apse)
    toward = apse / e if e > 1e-12 else outward
    ahead = np.cross(momentum, toward) / np.linalg.norm(momentum)
    limit = np.arccos(np.clip((p / reach - 1) / max(e, 1e-12), -1, 1))
    anomaly = limit * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 600))
    distance = p / (1 + e * np.cos(anomaly))
    return np.outer(distance * np.cos(anomaly), toward) + np.outer(
        distance * np.sin(anomaly), ahead
    )


def _from_above(
    axes: Axes, reach: float, unit: str, *, planets: bool, date: float | None = None
) -> None:
    """Draw the centre, and if `planets` their orbits, with the Earth at `date`."""
    axes.plot(0, 0, "o", color="orange" if planets else "black", markersize=6)
    labelled = 0.0
    for body, period in _PERIODS.items() if planets else ():
        path = de440.body_state(body, J2000 + np.linspace(0, period, 200))
        if reach / 25 < (radius := -path[:, 1].min()) < 1.1 * reach:
            axes.plot(*path[:, :2].T, color="0.75", linewidth=0.7, zorder=0)
            if radius - labelled > reach / 9:  # the height of a label, at the usual size of a panel
                place, labelled = tuple(path[np.argmin(path[:, 1]), :2]), radius
                style: dict[str, Any] = {"color": "0.5", "fontsize": 7, "ha": "center", "va": "top"}
                axes.annotate(body.title(), place, (0, -3), textcoords="offset points", **style)
    if planets and date is not None and de440.covers(date) and reach < 25:
        earth = de440.body_state("earth", date)
        axes.plot(
            *earth[:2], "o", color="C2", markersize=5, zorder=4, label=f"Earth on {day_of(date)}"
        )
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.set_aspect("equal", adjustable="datalim")


def _legend_below(axes: Axes) -> None:
    axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.13), frameon=False)


def calendar(axes: Axes, jd: np.ndarray, scale: str) -> np.ndarray:
    """Give the horizontal axis calendar dates, and return the places on it of these Julian dates."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set_xlabel(f"date ({scale})")
    return jd - J2000 + dates.date2num(np.datetime64("2000-01-01T12:00"))


def _draw_rejected(
    axes: Axes, x: np.ndarray, y: np.ndarray, used: np.ndarray, limit: float
) -> None:
    """Mark the rejected points, and at the edge with an arrow any point beyond ±`limit`."""
    if (rows := ~used & (abs(y) <= limit)).any():
        axes.scatter(x[rows], y[rows], label="rejected", **_REJECTED)
    for sign, marker in (1, "^"), (-1, "v"):
        if (rows := sign * y > limit).any():
            edge = np.full(rows.sum(), sign * limit)
            axes.scatter(
                x[rows], edge, s=22, marker=marker, color="crimson", zorder=3, label="off the scale"
            )
    axes.axhline(0, color="0.7", linewidth=0.7, zorder=0)
    axes.set_ylim(-1.07 * limit, 1.07 * limit)


def _legend_above(axes: Axes, *others: Axes, columns: int) -> None:
    marks = {
        label: mark
        for one in (axes, *others)
        for mark, label in zip(*one.get_legend_handles_labels(), strict=True)
    }
    axes.legend(
        marks.values(),
        marks,
        fontsize=8,
        ncols=columns,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        frameon=False,
    )


def draw_orbit(
    axes: Axes,
    state: np.ndarray,
    mu: float,
    positions: np.ndarray,
    unit: str,
    *,
    planets: bool,
    date: float | None = None,
) -> None:
    """Draw an orbit and its data, seen from +z."""
    path = _conic(state, mu, 3 * np.linalg.norm(positions, axis=1).max())
    axes.plot(*path[:, :2].T, label="fitted orbit")
    axes.scatter(positions[:, 0], positions[:, 1], s=9, color="black", label="data", zorder=3)
    _from_above(axes, np.linalg.norm(path, axis=1).max(), unit, planets=planets, date=date)
    _legend_below(axes)


def draw_residuals(
    axes: Axes, times: np.ndarray, residuals: np.ndarray, used: np.ndarray, unit: str
) -> None:
    """Draw the three components of position residuals against time."""
    for label, column in zip("xyz", residuals.T, strict=True):
        axes.scatter(times[used], column[used], s=9, label=label)
    limit = float(np.max(abs(residuals[used]), initial=1e-30)) * (1 if used.all() else 2)
    _draw_rejected(axes, np.repeat(times, 3), residuals.ravel(), np.repeat(used, 3), limit)
    axes.set_ylabel(f"observed − fitted{unit}")
    _legend_above(axes, columns=5)


def positions_figure(
    title: str,
    times: np.ndarray,
    positions: np.ndarray,
    fit: Fit,
    *,
    solar: bool,
    unit: str | None = None,
    clock: str | None = None,
    dated: bool = False,
) -> Figure:
    """Return the orbit with the data, and the residuals. `unit` and `clock` are those of length and of time."""
    figure, axes = new_figure(title, "ab", (11, 5.2))
    unit, solar = f" ({unit})" if unit else " (au)" * solar, solar and unit in (None, "au")
    date = float(fit.epoch) if dated else None
    draw_orbit(
        axes["a"], np.asarray(fit.state), float(fit.mu), positions, unit, planets=solar, date=date
    )
    axes["b"].set_xlabel(f"time ({clock})" if clock else "time")
    residuals, used = (np.asarray(x)[: len(times)] for x in (fit.residuals, fit.used))
    draw_residuals(
        axes["b"], calendar(axes["b"], times, "TDB") if dated else times, residuals, used, unit
    )
    return figure


def astrometry_figure(title: str, fit: "AstrometryFit", cloud: Sequence[np.ndarray] = ()) -> Figure:
    """Return the residuals by time and site, the path on the sky, and the orbit with any cloud of others."""
    figure, axes = new_figure(title, "aa;bb;cd;cd", (11, 9.5))
    observations, used, residuals = (
        fit.observations,
        np.asarray(fit.used),
        np.asarray(fit.residuals) / ARCSEC,
    )
    days = calendar(axes["b"], observations.jd_utc, "UTC")
    axes["a"].sharex(axes["b"])
    axes["a"].tick_params(labelbottom=False)
    axes["a"].xaxis.offsetText.set_visible(False)
    sites, counts = np.unique(observations.site, return_counts=True)
    named = sites[np.argsort(-counts)[: len(_SITE_COLOURS)]]
    groups = [
        (site, observations.site == site, colour)
        for site, colour in zip(named, _SITE_COLOURS, strict=False)
    ]
    groups.append(("other sites", ~np.isin(observations.site, named), "0.6"))
    limit = np.fmax(6 * float(fit.rms) / ARCSEC, 1e-3)
    ra = np.degrees(
        np.unwrap(observations.ra)
        if np.ptp(np.unwrap(observations.ra)) < 2 * np.pi
        else observations.ra
    )
    panels = {
        "a": (days, residuals[:, 0]),
        "b": (days, residuals[:, 1]),
        "c": (ra, np.degrees(observations.dec)),
    }
    for key, (x, y) in panels.items():
        for label, rows, colour in groups:
            text = _drawable(label).replace("$", r"\$")
            if (rows := rows & used).any():
                axes[key].scatter(
                    x[rows], y[rows], s=9, color=colour, label=text, zorder=1 + (colour != "0.6")
                )
    for key, label in ("a", "RA·cos Dec"), ("b", "Dec"):
        _draw_rejected(axes[key], *panels[key], used, limit)
        axes[key].set_ylabel(f"{label}, O − C (″)")
    _legend_above(axes["a"], axes["b"], columns=11)
    axes["c"].scatter(*(x[~used] for x in panels["c"]), **_REJECTED)
    axes["c"].set(xlabel="right ascension (°)", ylabel="declination (°)", title="Path on the sky")
    axes["c"].xaxis.set(
        major_locator=MaxNLocator(6), major_formatter=FuncFormatter(lambda x, _: f"{x % 360:.8g}")
    )
    axes["c"].ticklabel_format(axis="y", useOffset=False)
    axes["c"].invert_xaxis()

    state = np.asarray(fit.state)
    reach = max(3 * float(np.linalg.norm(state[:3])), 5.5)
    for k, member in enumerate(cloud):
        path = _conic(member, GM_SUN, reach)
        axes["d"].plot(
            *path[:, :2].T,
            color="C0",
            alpha=0.15,
            linewidth=0.8,
            label=None if k else "orbits that fit",
        )
    path = _conic(state, GM_SUN, reach)
    axes["d"].plot(*path[:, :2].T, color="C1" if len(cloud) else "C0", label="best fit")
    axes["d"].plot(
        *state[:2],
        "o",
        color="black",
        markersize=4,
        zorder=5,
        label=f"object on {day_of(float(fit.epoch))}",
    )
    _from_above(
        axes["d"], np.linalg.norm(path, axis=1).max(), " (au)", planets=True, date=float(fit.epoch)
    )
    axes["d"].set_title("Orbit, from the north ecliptic pole")
    _legend_below(axes["d"])
    return figure


def population_figure(
    title: str,
    states: Float[np.ndarray, "n 6"],
    mu: np.ndarray,
    *,
    solar: bool,
    unit: str | None = None,
    date: float | None = None,
) -> Figure:
    """Return where a population is at one time, and the sizes and shapes of its orbits."""
    figure, axes = new_figure(title, "ab", (12, 5.2))
    unit, size = f" ({unit})" if unit else " (au)" * solar, np.clip(8000 / len(states), 0.3, 25)
    reach = 1.2 * np.percentile(np.linalg.norm(states[:, :3], axis=1), 95)
    near = np.linalg.norm(states[:, :2], axis=1) <= reach
    axes["a"].scatter(states[near, 0], states[near, 1], s=size, linewidths=0)
    _from_above(axes["a"], reach, unit, planets=solar, date=date)
    if axes["a"].get_legend_handles_labels()[0]:
        _legend_below(axes["a"])
    axes["a"].set_title(
        "Positions" + ("" if near.all() else f" ({np.sum(~near):,} lie farther out)")
    )
    elements = Cometary.from_state(states, 0.0, mu)
    points = axes["b"].scatter(
        elements.q, elements.e, c=np.degrees(elements.i), s=size, linewidths=0
    )
    axes["b"].set(xlabel=f"periapsis distance{unit}", ylabel="eccentricity", title="Orbits")
    if np.max(elements.q) > 50 * np.min(elements.q) > 0:
        axes["b"].set_xscale("log")
    figure.colorbar(points, label="inclination (°)")
    return figure


def target_plane_figure(assessment: "Assessment", index: int | None = None) -> Figure:
    """Return the draws in the target plane of one of an assessment's risks, by default the likeliest.

    With no risk, it is the plane of their nearest pass by the Earth. This flies the plain draws again.
    """
    from jorbit.formats import format_date
    from jorbit.risk.search import draws_in_plane

    if assessment.refusal:
        raise InputError(str(assessment))
    risks = assessment.risks
    risk = (
        max(risks, key=lambda risk: risk.probability, default=None)
        if index is None
        else risks[index]
    )
    body, jd = (risk.body, risk.jd_tdb) if risk else ("earth", assessment.nearest_jd)
    places, hits = draws_in_plane(assessment, body, jd)
    when = (
        f"nearest pass on {format_date(jd)[:10]}"
        if np.isfinite(jd)
        else "no draw comes within 0.2 au of the Earth"
    )
    figure, axes = new_figure(
        f"{assessment.name}: {risk or f'no impact found; {when}'}", "ab", (10, 5.4)
    )
    for panel, title in zip(
        axes.values(), ("The whole region", f"Near the {body.title()}"), strict=True
    ):
        panel.add_patch(
            Circle((0, 0), 1, color="C0", alpha=0.3, label=f"the {body.title()}, with its pull")
        )
        panel.plot(0, 0, "+", color="C0")
        panel.scatter(
            places[~hits, 0], places[~hits, 1], s=5, color="0.3", linewidths=0, label="plain draws"
        )
        panel.set(title=title, xlabel="ξ (capture radii)", ylabel="ζ (capture radii)")
    if risk:
        places, hits = risk.places, risk.hits
        axes["b"].scatter(
            places[~hits, 0], places[~hits, 1], s=3, color="C1", linewidths=0, label="aimed draws"
        )
    for panel in axes.values():
        panel.scatter(places[hits, 0], places[hits, 1], s=5, c="crimson", lw=0, label="impacts")
    axes["a"].set_aspect("equal", "datalim")
    axes["b"].set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
    figure.legend(
        *axes["b"].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
