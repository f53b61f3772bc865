"""Pictures of fits and populations. Each function returns a figure, and none needs a display."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import dates, font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Ellipse
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jorbit import de440
from jorbit.conics.elements import Cometary
from jorbit.constants import ARCSEC, J2000
from jorbit.errors import InputError, visible
from jorbit.fitting.result import Fit
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import open_output, require_writable
from jorbit.records.columns import day_of
from jorbit.sites import listed_sites

if TYPE_CHECKING:
    from jorbit.conjunctions.result import ConjunctionRisk
    from jorbit.fitting.astrometry.result import AstrometryFit
    from jorbit.risk.result import Assessment

# The planets whose orbits are drawn, and their periods in days.
_PERIODS = {"venus": 225, "earth": 366, "mars": 687, "jupiter": 4333, "neptune": 60_190}
# Matplotlib's colours but for red, which marks rejection, and grey, which marks the other sites.
_SITE_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")
_REJECTED: dict[str, Any] = {"marker": "x", "color": "crimson", "s": 22, "lw": 1, "zorder": 3}

# As fractions of a panel's reach: the smallest orbit of a planet that can be told from the Sun, and
# the height of a label at the usual size of a panel.
_SMALLEST_ORBIT = 1 / 25
_LABEL_HEIGHT = 1 / 9
_THINNEST_CONIC = 1e-6  # the semi-latus rectum, over the reach, below which a conic is a line
_CIRCULAR = 1e-12  # the eccentricity below which the direction of periapsis is only rounding
_LEAST_REACH_AU = 5.5  # so that an open orbit is drawn out to Jupiter's
_RESIDUAL_RANGE = 6  # times the rms; a residual beyond it is marked at the edge
_CLOSE_VIEW = 3, 12  # the least and most reach of the view of a hard body, in its radii
_LOG_SCALE_RATIO = 50  # of the largest periapsis distance to the least, for a logarithmic axis


class _SiteGroup(NamedTuple):
    """Observations that are drawn in one colour."""

    label: str
    rows: np.ndarray
    colour: str
    zorder: int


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
    # Drawn in memory, so that a failed write is noticed whichever backend draws it.
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=110)
    with open_output(path) as file:
        file.write(picture.getvalue())


def _drawable(text: str) -> str:
    """Return text with control characters, and those that the font lacks, spelt out as codes."""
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


def _unit_label(unit: str | None, solar: bool) -> str:
    """Return what follows an axis's name, like " (km)". About the Sun the default unit is au."""
    if unit:
        return f" ({unit})"
    return " (au)" if solar else ""


def _conic(state: np.ndarray, mu: float, reach: float) -> Float[np.ndarray, "n 3"]:
    """Return points along the conic of a state, out to the distance `reach`."""
    r, v = np.reshape(state, (2, 3))
    outward = r / np.linalg.norm(r)
    momentum = np.cross(r, v)
    semi_latus = momentum @ momentum / mu
    if semi_latus < _THINNEST_CONIC * reach:
        inverse_apoapsis = 1 / np.linalg.norm(r) - v @ v / (2 * mu)
        return np.outer([0, 1 / max(inverse_apoapsis, 1 / reach)], outward)
    eccentricity_vector = np.cross(v, momentum) / mu - outward
    e = np.linalg.norm(eccentricity_vector)
    to_periapsis = eccentricity_vector / e if e > _CIRCULAR else outward
    ahead = np.cross(momentum, to_periapsis) / np.linalg.norm(momentum)
    last_anomaly = np.arccos(np.clip((semi_latus / reach - 1) / max(e, _CIRCULAR), -1, 1))
    # The points crowd at the far ends, where the distance changes fastest with the anomaly.
    anomaly = last_anomaly * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 600))
    distance = semi_latus / (1 + e * np.cos(anomaly))
    x = distance * np.cos(anomaly)
    y = distance * np.sin(anomaly)
    return np.outer(x, to_periapsis) + np.outer(y, ahead)


def _draw_planets(axes: Axes, reach: float, date: float | None) -> None:
    """Draw the planets' orbits that suit a panel of this reach in au, and the Earth at `date`."""
    last_labelled = 0.0
    for body, period in _PERIODS.items():
        path = de440.body_state(body, J2000 + np.linspace(0, period, 200))
        bottom = path[np.argmin(path[:, 1]), :2]
        radius = -bottom[1]
        if not _SMALLEST_ORBIT * reach < radius < 1.1 * reach:
            continue
        axes.plot(*path[:, :2].T, color="0.75", linewidth=0.7, zorder=0)
        if radius - last_labelled > _LABEL_HEIGHT * reach:
            style: dict[str, Any] = {"color": "0.5", "fontsize": 7, "ha": "center", "va": "top"}
            axes.annotate(body.title(), tuple(bottom), (0, -3), textcoords="offset points", **style)
            last_labelled = radius
    if date is not None and de440.covers(date) and _SMALLEST_ORBIT * reach < 1:
        earth = de440.body_state("earth", date)
        label = f"Earth on {day_of(date)}"
        axes.plot(*earth[:2], "o", color="C2", markersize=5, zorder=4, label=label)


def _from_above(
    axes: Axes, reach: float, unit: str, *, planets: bool, date: float | None = None
) -> None:
    """Draw the centre, and if `planets` their orbits, with the Earth at `date`."""
    axes.plot(0, 0, "o", color="orange" if planets else "black", markersize=6)
    if planets:
        _draw_planets(axes, reach, date)
    axes.set(xlabel=f"x{unit}", ylabel=f"y{unit}")
    axes.set_aspect("equal", adjustable="datalim")


def _legend_below(axes: Axes) -> None:
    axes.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.13), frameon=False)


def calendar(axes: Axes, jd: np.ndarray, scale: str) -> np.ndarray:
    """Give the horizontal axis calendar dates, and return where these Julian dates lie on it."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set_xlabel(f"date ({scale})")
    return jd - J2000 + dates.date2num(np.datetime64("2000-01-01T12:00"))


def _draw_rejected(
    axes: Axes, x: np.ndarray, y: np.ndarray, used: np.ndarray, limit: float
) -> None:
    """Mark the rejected points, and at the edge with an arrow any point beyond ±`limit`."""
    rows = ~used & (abs(y) <= limit)
    if rows.any():
        axes.scatter(x[rows], y[rows], label="rejected", **_REJECTED)
    for sign, marker in (1, "^"), (-1, "v"):
        rows = sign * y > limit
        if rows.any():
            edge = np.full(rows.sum(), sign * limit)
            axes.scatter(
                x[rows], edge, s=22, marker=marker, color="crimson", zorder=3, label="off the scale"
            )
    axes.axhline(0, color="0.7", linewidth=0.7, zorder=0)
    axes.set_ylim(-1.07 * limit, 1.07 * limit)


def _legend_above(axes: Axes, *others: Axes, columns: int) -> None:
    """Put one legend above a panel, for its own marks and those of the others."""
    marks: dict[str, Artist] = {}
    for panel in (axes, *others):
        handles, labels = panel.get_legend_handles_labels()
        marks.update(zip(labels, handles, strict=True))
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
    limit = float(np.max(abs(residuals[used]), initial=1e-30))
    if not used.all():
        limit *= 2  # to show the nearer of the rejected points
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
    """Return the orbit with the data, and the residuals.

    `unit` is that of length and `clock` that of time. `solar` says that the centre is the Sun, and
    `dated` that the times are TDB Julian dates.
    """
    figure, axes = new_figure(title, "ab", (11, 5.2))
    label = _unit_label(unit, solar)
    planets = solar and unit in (None, "au")
    date = float(fit.epoch) if dated else None
    state = np.asarray(fit.state)
    draw_orbit(axes["a"], state, float(fit.mu), positions, label, planets=planets, date=date)
    if dated:
        times = calendar(axes["b"], times, "TDB")
    else:
        axes["b"].set_xlabel(f"time ({clock})" if clock else "time")
    # A fit may be padded beyond its data.
    residuals = np.asarray(fit.residuals)[: len(times)]
    used = np.asarray(fit.used)[: len(times)]
    draw_residuals(axes["b"], times, residuals, used, label)
    return figure


def _site_groups(sites: np.ndarray, used: np.ndarray) -> list[_SiteGroup]:
    """Return the used observations of each of the busiest sites, and then of all the others."""
    codes, counts = np.unique(sites, return_counts=True)
    busiest = codes[np.argsort(-counts)[: len(_SITE_COLOURS)]]
    groups = []
    for code, colour in zip(busiest, _SITE_COLOURS, strict=False):
        label = _drawable(code).replace("$", r"\$")
        groups.append(_SiteGroup(label, used & (sites == code), colour, zorder=2))
    groups.append(_SiteGroup("other sites", used & ~np.isin(sites, busiest), "0.6", zorder=1))
    return [group for group in groups if group.rows.any()]


def _scatter_by_site(axes: Axes, x: np.ndarray, y: np.ndarray, groups: list[_SiteGroup]) -> None:
    for label, rows, colour, zorder in groups:
        axes.scatter(x[rows], y[rows], s=9, color=colour, label=label, zorder=zorder)


def _draw_sky_residuals(
    ra_axes: Axes, dec_axes: Axes, fit: "AstrometryFit", groups: list[_SiteGroup]
) -> None:
    """Draw the residuals of astrometry against time, in two panels that share their dates."""
    days = calendar(dec_axes, fit.observations.jd_utc, "UTC")
    ra_axes.sharex(dec_axes)
    ra_axes.tick_params(labelbottom=False)
    ra_axes.xaxis.offsetText.set_visible(False)
    ra, dec = np.asarray(fit.residuals).T / ARCSEC
    limit = np.fmax(_RESIDUAL_RANGE * float(fit.rms) / ARCSEC, 1e-3)
    for axes, residuals, name in (ra_axes, ra, "RA·cos Dec"), (dec_axes, dec, "Dec"):
        _scatter_by_site(axes, days, residuals, groups)
        _draw_rejected(axes, days, residuals, np.asarray(fit.used), limit)
        axes.set_ylabel(f"{name}, O − C (″)")
    _legend_above(ra_axes, dec_axes, columns=11)


def _draw_sky_path(axes: Axes, fit: "AstrometryFit", groups: list[_SiteGroup]) -> None:
    """Draw the observations on the sky, with east to the left."""
    # A path across 0° is kept in one piece, unless it goes all the way round.
    unwrapped = np.unwrap(fit.observations.ra)
    ra = np.degrees(unwrapped if np.ptp(unwrapped) < 2 * np.pi else fit.observations.ra)
    dec = np.degrees(fit.observations.dec)
    rejected = ~np.asarray(fit.used)
    _scatter_by_site(axes, ra, dec, groups)
    axes.scatter(ra[rejected], dec[rejected], **_REJECTED)
    axes.set(xlabel="right ascension (°)", ylabel="declination (°)", title="Path on the sky")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x % 360:.8g}"))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.invert_xaxis()


def _draw_orbit_and_cloud(axes: Axes, fit: "AstrometryFit", cloud: Sequence[np.ndarray]) -> None:
    """Draw an orbit among the planets' or round the Earth, over the other orbits that fit."""
    solar = fit.force_model.dynamics != "earth"
    mu = float(fit.mu)
    state = np.asarray(fit.state)
    epoch = float(fit.epoch)
    reach = max(3 * float(np.linalg.norm(state[:3])), _LEAST_REACH_AU)
    for index, member in enumerate(cloud):
        path = _conic(member, mu, reach)
        label = None if index else "orbits that fit"
        axes.plot(*path[:, :2].T, color="C0", alpha=0.15, linewidth=0.8, label=label)
    path = _conic(state, mu, reach)
    axes.plot(*path[:, :2].T, color="C1" if len(cloud) else "C0", label="best fit")
    label = f"object on {day_of(epoch)}"
    axes.plot(*state[:2], "o", color="black", markersize=4, zorder=5, label=label)
    unit = " (au)" if solar else " (km)"
    _from_above(axes, np.linalg.norm(path, axis=1).max(), unit, planets=solar, date=epoch)
    axes.set_title(f"Orbit, from the north {'ecliptic' if solar else 'celestial'} pole")
    _legend_below(axes)


def astrometry_figure(title: str, fit: "AstrometryFit", cloud: Sequence[np.ndarray] = ()) -> Figure:
    """Return the residuals by time and site, the path on the sky, and the orbit with any cloud."""
    figure, axes = new_figure(title, "aa;bb;cd;cd", (11, 9.5))
    groups = _site_groups(fit.observations.site, np.asarray(fit.used))
    _draw_sky_residuals(axes["a"], axes["b"], fit, groups)
    _draw_sky_path(axes["c"], fit, groups)
    _draw_orbit_and_cloud(axes["d"], fit, cloud)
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
    label = _unit_label(unit, solar)
    marker_size = np.clip(8000 / len(states), 0.3, 25)

    # A few distant objects would shrink all the others to a point.
    reach = 1.2 * np.percentile(np.linalg.norm(states[:, :3], axis=1), 95)
    near = np.linalg.norm(states[:, :2], axis=1) <= reach
    axes["a"].scatter(states[near, 0], states[near, 1], s=marker_size, linewidths=0)
    _from_above(axes["a"], reach, label, planets=solar, date=date)
    labelled, _ = axes["a"].get_legend_handles_labels()
    if labelled:
        _legend_below(axes["a"])
    left_out = "" if near.all() else f" ({np.sum(~near):,} lie farther out)"
    axes["a"].set_title(f"Positions{left_out}")

    elements = Cometary.from_state(states, 0.0, mu)
    points = axes["b"].scatter(
        elements.q, elements.e, c=np.degrees(elements.i), s=marker_size, linewidths=0
    )
    axes["b"].set(xlabel=f"periapsis distance{label}", ylabel="eccentricity", title="Orbits")
    if np.max(elements.q) > _LOG_SCALE_RATIO * np.min(elements.q) > 0:
        axes["b"].set_xscale("log")
    figure.colorbar(points, label="inclination (°)")
    return figure


def ground_track_figure(
    title: str, names: Sequence[str], points: Float[np.ndarray, "n m 2"]
) -> Figure:
    """Return satellites' tracks on a map, from their east longitudes and latitudes in radians.

    A dot marks the end of each track. The MPC's observatories stand in for the coasts.
    """
    figure, panels = new_figure(title, "a", (8, 4.6))
    axes = panels["a"]
    places = [site for site in listed_sites().values() if site.get("cos")]
    longitudes = [(site["Longitude"] + 180) % 360 - 180 for site in places]
    latitudes = [np.degrees(np.arctan2(site["sin"], site["cos"])) for site in places]
    axes.scatter(longitudes, latitudes, s=3, color="0.75", linewidths=0, label="observatories")
    few = len(names) <= len(_SITE_COLOURS)
    for row, track in enumerate(np.degrees(points)):
        colour = _SITE_COLOURS[row if few else 0]
        # The line is broken where it leaves one side of the map for the other.
        crossings = np.flatnonzero(abs(np.diff(track[:, 0])) > 180) + 1
        label = _drawable(str(names[row])).replace("$", r"\$") if few else None
        line = np.insert(track, crossings, np.nan, axis=0)
        axes.plot(*line.T, color=colour, lw=1 if few else 0.3, label=label)
        axes.plot(*track[np.isfinite(track[:, 0])][-1:].T, "o", color=colour, ms=5 if few else 2)
    axes.set(xlim=(-180, 180), xticks=range(-180, 181, 60), xlabel="east longitude (°)")
    axes.set(ylim=(-90, 90), yticks=range(-90, 91, 30), ylabel="latitude (°)", aspect="equal")
    axes.grid(color="0.9")
    axes.set_axisbelow(True)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def _describe_nearest_pass(jd: float) -> str:
    """Return the title's words for an object that has no impact."""
    from jorbit.formats import format_date

    if np.isfinite(jd):
        return f"no impact found; nearest pass on {format_date(jd)[:10]}"
    return "no impact found; no draw comes within 0.2 au of the Earth"


def target_plane_figure(assessment: "Assessment", index: int | None = None) -> Figure:
    """Return the draws in the target plane of one risk of an assessment, by default the likeliest.

    With no risk, it is the plane of their nearest pass by the Earth. This integrates the plain
    draws again.
    """
    from jorbit.risk.search import draws_in_plane

    if assessment.refusal:
        raise InputError(str(assessment))
    if index is None:
        risk = max(assessment.risks, key=lambda risk: risk.probability, default=None)
    else:
        risk = assessment.risks[index]
    body = risk.body if risk else "earth"
    jd = risk.jd_tdb if risk else assessment.nearest_jd
    places, hits = draws_in_plane(assessment, body, jd)

    title = f"{assessment.name}: {risk or _describe_nearest_pass(jd)}"
    figure, axes = new_figure(title, "ab", (10, 5.4))
    whole = axes["a"]
    close = axes["b"]
    for panel in whole, close:
        label = f"the {body.title()}, with its pull"
        panel.add_patch(Circle((0, 0), 1, color="C0", alpha=0.3, label=label))
        panel.plot(0, 0, "+", color="C0")
        panel.scatter(
            places[~hits, 0], places[~hits, 1], s=5, color="0.3", linewidths=0, label="plain draws"
        )
        panel.set(xlabel="ξ (capture radii)", ylabel="ζ (capture radii)")
    impacts = places[hits]
    if risk:
        misses = risk.places[~risk.hits]
        close.scatter(
            misses[:, 0], misses[:, 1], s=3, color="C1", linewidths=0, label="aimed draws"
        )
        impacts = risk.places[risk.hits]
    for panel in whole, close:
        panel.scatter(impacts[:, 0], impacts[:, 1], s=5, c="crimson", linewidths=0, label="impacts")
    whole.set_title("The whole region")
    whole.set_aspect("equal", "datalim")
    close.set(title=f"Near the {body.title()}", xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
    figure.legend(
        *close.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def encounter_plane_figure(risk: "ConjunctionRisk") -> Figure:
    """Return a conjunction's hard body and errors, in the plane across the relative velocity.

    The errors are drawn straight, as the classical probability takes them.
    """
    from jorbit.conjunctions.result import probability_text

    title = (
        f"{' and '.join(risk.objects)}, {risk.tca_utc[:19]} UTC: probability "
        f"{probability_text(risk.probability)}, classical {probability_text(risk.probability_2d)}"
    )
    figure, axes = new_figure(title, "aab", (11, 4.4))
    # The major axis lies along the page.
    miss = risk.plane_miss_m[::-1]
    sigmas = np.sqrt(np.diag(risk.plane_covariance_m2))[::-1]
    for panel in axes.values():
        for count in 3, 2, 1:
            label = "both objects' errors, taken as straight: 1, 2 and 3 sigma" * (count == 1)
            width, height = 2 * count * sigmas
            style: dict[str, Any] = {"facecolor": ("C0", 0.18), "edgecolor": "C0", "linewidth": 0.6}
            panel.add_patch(Ellipse(tuple(miss), width, height, label=label, **style))
        body = f"hard body, of radius {risk.radius_m:g} m"
        panel.add_patch(Circle((0, 0), risk.radius_m, color="crimson", alpha=0.6, label=body))
        panel.plot(0, 0, "+", color="darkred", label="first object")
        panel.plot(*miss, "o", color="navy", markersize=4, label="second object")
        panel.set(xlabel="along the major axis (m)", ylabel="along the minor axis (m)")

    whole = axes["a"]
    whole.set_title(f"Sigmas of {sigmas[0]:,.0f} m and {sigmas[1]:,.1f} m, on unequal scales")
    whole.xaxis.set_major_formatter(FuncFormatter(lambda metres, _: f"{metres / 1e3:g}"))
    whole.set_xlabel("along the major axis (km)")
    close = axes["b"]
    least, most = risk.radius_m * np.array(_CLOSE_VIEW)
    reach = np.clip(abs(miss[1]) + 3.5 * sigmas[1], least, most)
    away = np.linalg.norm(miss / sigmas)
    close.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    close.set_title(f"The hard body, {away:,.1f} sigma out")
    figure.legend(
        *close.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
