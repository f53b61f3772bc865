"""Ephemerides and the results of a search, as tables for a person at a terminal."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from jorbit.cli.terminal import say, say_table
from jorbit.constants import DAY_S
from jorbit.sexagesimal import sexagesimal_text

# A cap on memory that makes a chunk a few thousand rows, so that the first appear at once.
ROWS_ON_SCREEN_MB = 5.0
_MOST_DECIMALS = 8

Piece = Mapping[str, np.ndarray | pa.Array]


def sexagesimal(value: float, decimals: int, *, signed: bool) -> str:
    """Return signed degrees, or else hours from 0 to 24, as three fields. Rounding carries."""
    if not signed:
        return sexagesimal_text(value, decimals, hours=True)
    return ("-" if value < 0 else "+") + sexagesimal_text(value, decimals)


def _dates(jd_utc: np.ndarray) -> list[str]:
    """Return dates to the minute, second or millisecond: the coarsest that suits them all."""
    from jorbit.dates import format_date

    def written(jd: float, like: str) -> str:
        text = format_date(jd, "utc").replace("T", " ")
        return f"{text}.000"[: len(like)]

    times, index = np.unique(jd_utc, return_inverse=True)
    # A Julian date resolves 40 µs, so times a second apart can differ by a little less.
    if np.diff(times).min(initial=1) > 0.99 / DAY_S:
        # Cutting short a time that is half a second later rounds it.
        texts = [written(jd + 0.5 / DAY_S, like="2000-01-01 00:00:00") for jd in times]
        if all(text.endswith(":00") for text in texts):
            texts = [text.removesuffix(":00") for text in texts]
    else:
        texts = [written(jd, like="2000-01-01 00:00:00.000") for jd in times]
    return [texts[row] for row in index]


def _numbers(values: np.ndarray, form: str) -> list[str]:
    """Return numbers in one format, with a blank for each that is unknown."""
    return [format(value, form) if math.isfinite(value) else "" for value in values.tolist()]


def _figures(values: np.ndarray, figures: int) -> list[str]:
    """Return at least so many significant figures, with no exponent."""
    exponents = np.floor(np.log10(np.where(values > 0, values, 1)))
    decimals = np.clip(figures - 1 - exponents, 0, _MOST_DECIMALS).astype(int)
    return [
        f"{value:.{count}f}" if math.isfinite(value) else ""
        for value, count in zip(values, decimals, strict=True)
    ]


def _distances(columns: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Return the distance in au; or for satellites in km, with whether they are sunlit."""
    if "sunlit" not in columns:
        return {"Dist au": _figures(columns["distance_au"], 4)}
    return {
        "Dist km": _numbers(columns["distance_km"], ".1f"),
        "Sunlit": ["yes" if lit else "no" for lit in columns["sunlit"]],
    }


def _common(columns: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Return the columns that an ephemeris and a search both show, under their headings."""
    east = columns["ra_rate_arcsec_per_hour"]
    north = columns["dec_rate_arcsec_per_hour"]
    return {
        "Date (UTC)": _dates(columns["jd_utc"]),
        "RA (J2000)": [sexagesimal(ra / 15, 2, signed=False) for ra in columns["ra_deg"].tolist()],
        "Dec": [sexagesimal(dec, 1, signed=True) for dec in columns["dec_deg"].tolist()],
        "Mag": _numbers(columns["v_mag"], ".1f"),
        '"/min': _figures(np.hypot(east, north) / 60, 3),
        "PA": _numbers(np.degrees(np.arctan2(east, north)).round() % 360, ".0f"),
    } | _distances(columns)


def _doubts(columns: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """Return the statuses of the fits that did not converge."""
    return {
        "Fit": ["" if status == "converged" else status for status in columns.get("status", ())]
    }


def _as_arrays(piece: Piece) -> dict[str, np.ndarray]:
    return {
        key: x.to_numpy(zero_copy_only=False) if isinstance(x, pa.Array) else x
        for key, x in piece.items()
    }


def _say_columns(columns: Mapping[str, list[str]]) -> None:
    """Write the columns that hold anything."""
    filled = {heading: cells for heading, cells in columns.items() if any(cells)}
    align = "".join(
        "<" if heading.startswith(("Field", "Object", "Date", "RA", "Dec")) else ">"
        for heading in filled
    )
    say_table([list(filled), *zip(*filled.values(), strict=True)], align)


def ephemeris_printer(site: str, *, one_object: bool) -> Callable[[Piece], None]:
    """Return a function that prints each piece of an ephemeris."""

    def show(piece: Piece) -> None:
        columns = _as_arrays(piece)
        names = columns["name"].tolist()
        if not names:
            return
        say(f"{names[0]}, from {site}" if one_object else f"From {site}")
        horizon = {
            "Alt": _numbers(columns["altitude_deg"], "+.1f"),
            "Az": _numbers(columns["azimuth_deg"].round(1) % 360, ".1f"),
            "Sun alt": _numbers(columns["sun_altitude_deg"], "+.1f"),
            "Moon": _numbers(columns["moon_separation_deg"], ".0f"),
            'Sigma "': _figures(columns["sigma_major_arcsec"], 2),
        }
        objects = {} if one_object else {"Object": names}
        _say_columns(objects | _common(columns) | horizon | _doubts(columns))

    return show


def say_matches(pieces: list[Piece]) -> None:
    """Print a search as one table, by time and field, with the nearest to each centre first."""
    parts = [_as_arrays(piece) for piece in pieces]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    order = np.lexsort(
        [columns["separation_arcsec"], columns["field"].astype(str), columns["jd_utc"]]
    )
    if not order.size:
        say("No object of the catalogue is there.")
        return
    columns = {key: column[order] for key, column in columns.items()}
    names = {"Field": columns["field"].tolist(), "Object": columns["name"].tolist()}
    separations = {'Separation "': _numbers(columns["separation_arcsec"], ".1f")}
    _say_columns(names | _common(columns) | separations | _doubts(columns))
