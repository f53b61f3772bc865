"""The fits of a batch of objects that share their forces."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jorbit.dynamics.two_body import Dynamics
from jorbit.fitting.astrometry.arc import Arc, errors_of, prepare, with_errors, with_radar
from jorbit.fitting.astrometry.engine import Engine
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.photometry import absolute_magnitudes
from jorbit.fitting.astrometry.procedure import Outcome, first_anchor, fit_again, fit_arc
from jorbit.fitting.astrometry.result import AstrometryFit, Subject, conclude, failure
from jorbit.records.observations import Observations
from jorbit.runtime.scheduler import run_together
from jorbit.sky.whitening import Errors
from jorbit.status import Status

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Fitter:
    """The choices of `fit_astrometry` that a batch shares."""

    dynamics: Dynamics
    free: tuple[str, ...]
    parabolic: bool
    many: bool
    optimizer: "optax.GradientTransformation | None"
    error_model: Callable[[Observations], Errors]
    epoch: float | None
    report: Callable[[str], None]

    @property
    def _constants(self) -> np.ndarray:
        return np.array([self.dynamics.parameters.get(name, 0) for name in self.free], float)

    def __call__(self, observations: Observations, subjects: Sequence[Subject]) -> list[AstrometryFit]:
        """Fit the subjects, whose observations follow one another in the table, as do their radar's."""
        table, echoes = with_radar(prepare(observations, self.error_model), observations.radar)
        engine = Engine(table, echoes, self.dynamics, self.free, self.parabolic, self.many, self.optimizer)
        rows: list[np.ndarray | slice] = []
        optical, radar = 0, len(observations)
        for seen in (subject.observations for subject in subjects):
            own, echoed = (
                slice(optical, optical := optical + len(seen)),
                slice(radar, radar := radar + len(seen.radar or ())),
            )
            rows.append(np.r_[own, echoed] if seen.radar else own)
        # Wild trial orbits overflow, and are then dropped. A caller may have set float64 for one thread only.
        with np.errstate(all="ignore"), jax.enable_x64(True):
            return self._apart_if_need_be(engine, observations, subjects, rows)

    def _apart_if_need_be(
        self,
        engine: Engine,
        observations: Observations,
        subjects: Sequence[Subject],
        rows: Sequence[np.ndarray | slice],
    ) -> list[AstrometryFit]:
        """Fit the subjects. If the arithmetic breaks down, find the one at fault, so that it spoils no other."""
        try:
            return self._fit(engine, observations, subjects, rows)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            if len(subjects) == 1:
                self.report(f"The fit of {subjects[0].name} broke down: {error}.")
                return [failure(engine, subjects[0], engine.table.take(rows[0]), self.epoch, Status.NOT_CONVERGED)]
        halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
        return [
            fit for half in halves for fit in self._apart_if_need_be(engine, observations, subjects[half], rows[half])
        ]

    def _fit(
        self,
        engine: Engine,
        observations: Observations,
        subjects: Sequence[Subject],
        rows: Sequence[np.ndarray | slice],
    ) -> list[AstrometryFit]:
        arcs = [engine.table.take(own) for own in rows]
        starts = zip(arcs, self._guesses(subjects, arcs), strict=True)
        outcomes = run_together([fit_arc(arc, self._constants, guess) for arc, guess in starts], engine)

        # An outlier is to have no say, not even in where an apparition ends or how fast the object moves.
        again: dict[int, Outcome] = {
            k: one for k, one in enumerate(outcomes) if one and not one.used[arcs[k].optical].all()
        }
        if again:
            kept = np.concatenate([arcs[k].row[one.used & arcs[k].optical] for k, one in again.items()])
            table = with_errors(engine.table, kept, errors_of(observations[kept], self.error_model))
            engine = dataclasses.replace(engine, table=table)
            for k in again:
                arcs[k] = table.take(rows[k])
            for k, outcome in zip(
                again, run_together([fit_again(arcs[k], again[k]) for k in again], engine), strict=True
            ):
                outcomes[k] = outcome
        magnitudes = absolute_magnitudes(observations, engine.table, arcs, outcomes)
        return [conclude(engine, *one, self.epoch) for one in zip(subjects, arcs, outcomes, magnitudes, strict=True)]

    def _guesses(self, subjects: Sequence[Subject], arcs: Sequence[Arc]) -> list[np.ndarray]:
        """Return for each subject its guess at its first anchor, as an array of one state or of none."""
        states = np.full((len(subjects), 6), np.nan)
        if given := {k: subject.guess for k, subject in enumerate(subjects) if subject.guess is not None}:
            unknowns = np.array([[*guess.state[0], *self._constants] for guess in given.values()])
            epochs = np.array([guess.epoch[0] for guess in given.values()], float)
            anchors = np.array([[arcs[k].times[first_anchor(arcs[k])]] for k in given])
            states[list(given)] = move(self.dynamics, self.free, unknowns, epochs, anchors, shared=self.many).states[
                :, 0
            ]
        return [state[None][: int(known)] for state, known in zip(states, np.isfinite(states).all(1), strict=True)]
