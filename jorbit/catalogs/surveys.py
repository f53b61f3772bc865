"""Fitting any number of objects a piece at a time, and writing the results as they come."""

import collections
import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int

from jorbit.catalogs.jobs import Progress, fingerprint
from jorbit.catalogs.resumable import Output, Piece, write_outputs
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.inputs import guesses
from jorbit.fitting.element_summary import is_about_earth
from jorbit.fitting.output import FEW, Record, Report, form_of, residual_table, results_of
from jorbit.fitting.result import Fit
from jorbit.formats.orbits.fit_tables import STATUS_WORDS, Columns
from jorbit.formats.orbits.orbit_file import orbit_entry
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.table.reporting import MAX_LISTED
from jorbit.formats.writers import Failures, table_format
from jorbit.records.columns import codes_of
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.sky.observers import Site, problems, screen
from jorbit.status import Status

LISTED = 50
"""Up to this many objects, a screenful, are kept to be shown one by one. More are only counted."""
_LISTED_SATELLITES = 200  # a file of all the navigation satellites is read line by line

# A piece holds this many observations, where a short arc counts as _LEAST_ROWS: so up to 5,000
# objects. That fills the fit's batches, and is seconds of work to lose.
_PIECE_ROWS = 150_000
_LEAST_ROWS = 30


class Destinations(NamedTuple):
    """Where the results of fits go."""

    out: PathLike | None = None
    """The orbit file; or for .csv and .parquet, the table."""
    residuals: PathLike | None = None
    printed: bool = False
    """Whether the orbit file goes to standard output too."""


@dataclasses.dataclass
class Summary:
    """What is left in memory once the results are written."""

    counts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How many objects have each status."""
    found: int = 0
    """How many have a state."""
    impacts: list[Record] = dataclasses.field(default_factory=list)
    """The `name` and `approaches` of each that hits."""
    fits: Sequence[Any] = ()
    """Every object's fit, or none if there are more than `LISTED`."""
    records: Sequence[Record] = ()
    """The orbit file's record of each of `fits`."""
    example: Any = None
    """The first fit with a state that this run made itself."""
    failures: Failures = dataclasses.field(default_factory=Failures)
    """The outputs that could not be written, for the caller to raise after making its own."""


class _Fitted(NamedTuple):
    """The fits of one piece."""

    fits: Sequence[Any]
    rows: Sequence[int | str]
    """For each row of the table: an index into `fits`, or the name of an object with no fit."""


def _with_unfitted(table: Columns, rows: Sequence[int | str]) -> Columns:
    """Return the table with a blank row for each object that had nothing to fit."""
    unfitted = np.array([isinstance(row, str) for row in rows])
    if not unfitted.any():
        return table
    places = [0 if isinstance(row, str) else row for row in rows]
    table = {key: column[places] for key, column in table.items()}
    for column in table.values():
        if column.dtype.kind == "f":
            column[unfitted] = np.nan
        elif column.dtype.kind == "i":
            column[unfitted] = 0
    table["name"] = np.where(unfitted, np.array(rows, str), table["name"])
    table["status"] = np.where(unfitted, STATUS_WORDS[Status.INVALID_INPUT], table["status"])
    return table


def _has_state(fits: Sequence[Fit]) -> Bool[np.ndarray, " n"]:
    """Return which fits found an orbit."""
    return np.isfinite(np.array([fit.state for fit in fits])).all(axis=1)


class _Results:
    """Turns each piece's fits into a piece of every output, and keeps the summary."""

    def __init__(
        self, destinations: Destinations, objects: int, listed: bool, report: Report
    ) -> None:
        self.summary = Summary()
        self._objects = objects
        self._listed = listed
        self._report = report
        self._notes: list[str] = []
        self.outputs: dict[str, Output] = {}
        if destinations.out is not None:
            self.outputs["out"] = Output(
                destinations.out, form_of(destinations.out, self._notes.append)
            )
        if destinations.residuals is not None:
            self.outputs["residuals"] = Output(
                destinations.residuals, table_format(destinations.residuals)
            )
        if destinations.printed:
            self.outputs["printed"] = Output(None, "orbits")
        # A piece's counts, impacts and warnings are saved as one more output, so that they
        # outlast an interruption.
        self.outputs["tally"] = Output(self._add_tally, "columns")
        self.as_orbit_file = any(output.form == "orbits" for output in self.outputs.values())

    def pieces_of(self, fitted: _Fitted, progress: Progress) -> list[Piece]:
        """Return a piece of each output. What none of them holds is not computed."""
        fits = fitted.fits
        listed = self._listed
        warnings: list[str] = []
        clouds = self.as_orbit_file or (listed and len(fits) <= FEW)
        objects = len(fits) if listed else self._objects  # designations may have been joined
        results = results_of(fits, warnings.append, progress, clouds=clouds, objects=objects)
        records = results.records() if self.as_orbit_file or listed else []
        found = np.flatnonzero(_has_state(fits))
        if listed:
            self.summary.fits = fits
            self.summary.records = records
        if self.summary.example is None and len(found):
            self.summary.example = fits[found[0]]

        counts = collections.Counter(results.orbits.status)
        counts[STATUS_WORDS[Status.INVALID_INPUT]] += len(fitted.rows) - len(fits)
        impacts = [
            {"name": fits[row].name, "approaches": events}
            for row, events in results.impacts.items()
        ]
        tally = {"counts": counts, "found": len(found), "impacts": impacts, "warnings": warnings}
        tally_json = json.dumps(tally, default=lambda value: value.tolist())
        entries = [orbit_entry(record) for record in records] if self.as_orbit_file else []
        pieces: list[Piece] = []
        for role, output in self.outputs.items():
            if role == "tally":
                pieces.append({"tally": pa.array([tally_json])})
            elif role == "residuals":
                pieces.append(dict(residual_table(fits)))
            elif output.form == "orbits":
                pieces.append({"entry": pa.array(entries, pa.large_string())})
            else:
                pieces.append(dict(_with_unfitted(results.table(), fitted.rows)))
        return pieces

    def _add_tally(self, piece: Piece) -> None:
        """Add one piece's tally, from this run or an earlier one, to the summary."""
        [tally] = map(json.loads, piece["tally"].tolist())
        self.summary.counts += collections.Counter(tally["counts"])
        self.summary.found += tally["found"]
        self.summary.impacts += tally["impacts"]
        self._notes += tally["warnings"]

    def finish(self) -> Summary:
        """Give the notes that waited for the results to be written, and return the summary."""
        for note in self._notes:
            self._report(note)
        return self.summary


def _write(
    fit_piece: Callable[[int, Progress], _Fitted],
    ends: Sequence[int],
    inputs: Sequence[object],
    destinations: Destinations,
    report: Report,
    progress: Progress,
    most_listed: int | None = None,
) -> Summary:
    """Fit and write each piece, and return the summary.

    Piece k is the objects `ends[k]` to `ends[k + 1]`. A run with other `inputs` is not resumed.
    """
    objects = ends[-1]
    listed = objects <= (most_listed or LISTED)
    results = _Results(destinations, objects, listed, report)
    # The clouds of an orbit file can take longer than the fits, and get half of the bar.
    fit_share = 0.5 if results.as_orbit_file else 1.0

    def stage(index: int, start: float, share: float) -> Callable[[int, int], None]:
        """Return the progress function for a `share` of a piece's work, which follows `start`."""

        def advance(done: int, total: int) -> None:
            if progress:
                within = (start + share * done / total) * (ends[index + 1] - ends[index])
                progress(ends[index] + int(within), objects)

        return advance

    # A few objects are fitted before any output is opened, so that none is if they all fail.
    few = fit_piece(0, stage(0, 0, fit_share)) if listed else None
    if few is not None and not _has_state(few.fits).any():
        return Summary(fits=few.fits)

    def compute(index: int) -> list[Piece]:
        fitted = few or fit_piece(index, stage(index, 0, fit_share))
        return results.pieces_of(fitted, stage(index, fit_share, 1 - fit_share))

    forms = [f"{role} {output.form}" for role, output in results.outputs.items()]
    write_outputs(
        list(results.outputs.values()),
        len(ends) - 1,
        compute,
        lambda: fingerprint(forms, ends, *inputs),
        report=report,
        finished=lambda index: stage(index, 0, 1)(1, 1),
        failures=results.summary.failures,
    )
    return results.finish()


def write_fits(fits: Sequence[Fit], destinations: Destinations, *, report: Report) -> Summary:
    """Write fits that are already made, such as those of `fit_table`, and return their summary."""
    fitted = _Fitted(fits, range(len(fits)))
    most_listed = _LISTED_SATELLITES if all(map(is_about_earth, fits)) else None
    return _write(lambda *_: fitted, [0, len(fits)], (), destinations, report, None, most_listed)


def _placed(observations: Observations, strict: bool) -> Bool[np.ndarray, " n"]:
    """Return which rows have a known site and date. With `strict`, any other is an error."""
    placed = np.ones(len(observations), bool)
    for start in range(0, len(observations), _PIECE_ROWS):
        block = observations[start : start + _PIECE_ROWS]
        for row in problems(Site(block.site, block.offset, block.geodetic), block.jd_utc):
            if strict:
                _, [message] = screen(block[row])
                raise InputError(message)
            placed[start + row] = False
    return placed


class _Survey:
    """The objects of some astrometry, in order of appearance, cut into pieces of equal work."""

    def __init__(self, observations: Observations, strict: bool) -> None:
        self._observations = observations
        radar = observations.radar
        names = (
            observations.name if radar is None else np.concatenate([observations.name, radar.name])
        )
        _, first, owner = np.unique(codes_of(names), return_index=True, return_inverse=True)
        self.names: list[str] = names[first].tolist()
        # The optical rows are numbered first, and then the radar's.
        self._rows = np.argsort(owner, kind="stable")
        self._starts = np.searchsorted(owner[self._rows], np.arange(len(first) + 1))
        optical_owner = owner[: len(observations)]
        usable = np.bincount(optical_owner[_placed(observations, strict)], minlength=len(first))
        self._hopeless = {self.names[place] for place in np.flatnonzero(usable == 0)}
        self.ends = self._cut(usable)

    @staticmethod
    def _cut(usable: Int[np.ndarray, " n"]) -> list[int]:
        """Return the first object of each piece, and then the number of objects.

        `usable` counts each object's observations. Every piece has at least one object to fit.
        """
        work = np.where(usable > 0, np.maximum(usable, _LEAST_ROWS), 0)
        if len(work) <= LISTED or not work.any():
            return [0, len(work)]
        fitted = np.flatnonzero(work)
        count = math.ceil(work.sum() / _PIECE_ROWS)
        work_before = np.cumsum(work) - work
        piece = work_before[fitted] * count // work.sum()
        starts = fitted[1:][np.diff(piece) > 0]
        return [0, *starts.tolist(), len(work)]

    def names_in(self, index: int) -> list[str]:
        """Return the objects of a piece."""
        return self.names[self.ends[index] : self.ends[index + 1]]

    def observations_in(self, index: int) -> Observations:
        """Return the rows of a piece, in the order of the table."""
        whole = self._observations
        start = self._starts[self.ends[index]]
        stop = self._starts[self.ends[index + 1]]
        rows = np.sort(self._rows[start:stop])
        optical = rows < len(whole)
        radar = None
        if whole.radar is not None and not optical.all():
            radar = whole.radar[rows[~optical] - len(whole)]
        return dataclasses.replace(whole[rows[optical]], radar=radar)

    def table_rows(self, index: int, fits: Sequence[Any]) -> list[int | str]:
        """Return each object's index in `fits`, or its name if it had nothing to fit.

        A designation that was joined to another is left out.
        """
        places = {fit.name: place for place, fit in enumerate(fits)}
        return [
            places.get(name, name)
            for name in self.names_in(index)
            if name in places or name in self._hopeless
        ]


class _Guesses:
    """Known orbits, matched once to all the objects, so that a piece is given only its own."""

    def __init__(self, guess: Orbits, names: Sequence[str], report: Report) -> None:
        known = guesses(guess, names, report)
        self._rows = {name: row for row, name in enumerate(known)}
        self._orbits = Orbits.join(list(known.values())) if known else guess

    def of(self, names: Sequence[str]) -> Orbits | None:
        """Return the orbits of these objects under their names, if any has one."""
        known = [name for name in names if name in self._rows]
        if not known:
            return None
        return dataclasses.replace(
            self._orbits[np.array([self._rows[name] for name in known])], name=np.array(known)
        )


def _columns_of(*tables: object) -> list[object]:
    """Return all that some tables hold, for a fingerprint."""
    columns = []
    for table in tables:
        if table is not None:
            columns += [value for key, value in vars(table).items() if key != "radar"]
    return columns


def fit_survey(
    observations: Observations,
    destinations: Destinations,
    *,
    guess: Orbits | None = None,
    strict: bool = False,
    report: Report,
    progress: Progress = None,
    **options: Any,
) -> Summary:
    """Fit every object in a table of astrometry, in bounded memory.

    The same call resumes an interrupted one. If there are no more than `LISTED` objects and none
    has an orbit, nothing is written.

    Args:
        strict: whether an observation from an unknown site or date is an error.
        options: for `fit_astrometry`, as plain values.
    """
    survey = _Survey(observations, strict)
    one_piece = len(survey.ends) == 2
    matched = None if guess is None or one_piece else _Guesses(guess, survey.names, report)
    # Designations are linked only with all of them in view: a piece or a share of many objects
    # can look like the few designations of one.
    link = one_piece and jax.process_count() == 1
    notes = 0

    def report_some(note: str) -> None:
        nonlocal notes
        notes += 1
        if notes <= MAX_LISTED:
            report(note)

    def fit_piece(index: int, advance: Progress) -> _Fitted:
        fits = fit_astrometry(
            survey.observations_in(index),
            guess=guess if matched is None else matched.of(survey.names_in(index)),
            link=link,
            report=report if len(survey.names) <= LISTED else report_some,
            progress=advance,
            **options,
        )
        return _Fitted(fits, survey.table_rows(index, fits))

    inputs = [repr(sorted(options.items())), *_columns_of(observations, observations.radar, guess)]
    summary = _write(fit_piece, survey.ends, inputs, destinations, report, progress)
    if notes > MAX_LISTED:
        report(f"{notes - MAX_LISTED:,} more notes on observations and objects are left out.")
    return summary
