"""Least squares under all the forces, for the orbits that the search left."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.constants import DAY_S, GM_EARTH
from jorbit.dynamics.earth import Earth
from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS
from jorbit.fitting import optimiser, outliers
from jorbit.fitting.astrometry.geocentric.descent import (
    LOWEST_PERIGEE,
    SIZE,
    ForcePrior,
    Problems,
    Triangles,
    descend,
    perigee,
)
from jorbit.fitting.astrometry.geocentric.search import Candidates, sizes
from jorbit.fitting.astrometry.geocentric.tracks import Sightlines, Spans, Tracks, offsets
from jorbit.fitting.astrometry.prepared import errors_of
from jorbit.fitting.astrometry.solver import MAX_STEPS
from jorbit.fitting.astrometry.tiles import SMALL, pack
from jorbit.fitting.astrometry.verdicts import OUTLIER_SCORE
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.records.observations import Observations
from jorbit.runtime.batching import filled, is_on_cpu, map_fixed, take
from jorbit.runtime.components import product
from jorbit.runtime.linalg import group_triangles, in_whole_vectors
from jorbit.runtime.programs import stored
from jorbit.runtime.segments import Segments
from jorbit.sky.apparitions import labels, runs
from jorbit.sky.error_model import AnyErrorModel, ErrorModel, errors_at_rates
from jorbit.sky.whitening import Errors, Shared, relabelled, row_weights, whitening

if TYPE_CHECKING:
    import optax

# An orbit fits as well as the best if its chi-square, in units of the best one's variance, is no
# more than this above it.
RIVAL_CHI_SQUARE = 20.0
_FINALISTS = 12  # how many of each object's rough orbits are refined
_TRIAL_STEPS = 12  # before the hopeless among them are dropped
_HOPELESS = 10.0  # times the best one's loss
_MOST_ROUNDS = 12  # of rejecting outliers
_FEWEST_INLIERS = 5  # no rejection may leave fewer observations than this
# An orbit is not integrated again for a change under _LINEAR_SHARE of its state and _LINEAR_ANGLE
# radians on the sky. What is then left out is of the second order, and under 0.01″.
_LINEAR_SHARE = 1e-6
_LINEAR_ANGLE = 1e-4

# The omitted terms of the gravity field have coefficients of about _KAULA over the square of
# their degree (Kaula's rule). They move an orbit more than the geoid, by _FIELD_RESPONSE times
# their degree, which covers the errors of Sentinel-3A at degrees 8 and 36.
_KAULA = 1e-5
_FIELD_RESPONSE = 3.0
_OMITTED_DEGREES = 100
# Ocean tides, the Earth's light and a satellite's shape move it by about this many km, and as many
# again for each day of the arc.
_SMALL_FORCES = 5e-4
_PASS = 20 / 1440  # days over which those errors are taken to be one displacement and its rate


class Setting(NamedTuple):
    """The choices that a batch of fits shares."""

    earth: Earth
    prior: ForcePrior
    error_model: AnyErrorModel
    optimizer: "optax.GradientTransformation | None"

    def paths(
        self, unknowns: Float[np.ndarray, "k 8"], epochs: np.ndarray, times: np.ndarray
    ) -> tuple[Float[np.ndarray, "k m 6"], Float[np.ndarray, "k m 6 8"], Int[np.ndarray, " k"]]:
        """Return the states at some times, their slopes in the unknowns, and the statuses."""
        forces = np.nan_to_num(unknowns[:, 6:])
        earth = self.earth.replace(drag=forces[:, 0], radiation=forces[:, 1])
        # Trial orbits differ too much to gain from sharing their steps, and one program serves all.
        width = earth.block_size or (1 if is_on_cpu() else None)
        paths = earth.paths(unknowns[:, :6], epochs, times, derivatives=SIZE, block_size=width)
        return np.asarray(paths.states), np.asarray(paths.jacobian), np.asarray(paths.status)


def force_error(
    states: Float[np.ndarray, "k 6"], degree: int, duration: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """Return about how many km a satellite strays, along each axis, by forces that are left out."""
    radius = np.fmax(perigee(states), LOWEST_PERIGEE)
    omitted = max(degree, 1) + 1 + np.arange(_OMITTED_DEGREES)
    terms = (EQUATORIAL_RADIUS / radius[:, None]) ** omitted * _KAULA / omitted
    field = _FIELD_RESPONSE * radius * np.sqrt((terms**2 * (2 * omitted + 1)).sum(1))
    days = duration / DAY_S
    return np.hypot(field * np.sqrt(1 + days), _SMALL_FORCES * (1 + days))


def angular_rate(states: Float[np.ndarray, "k 6"]) -> Float[np.ndarray, " k"]:
    """Return the radians a second of circular orbits at these distances."""
    return np.sqrt(GM_EARTH / np.linalg.norm(states[:, :3], axis=1) ** 3)


def _on_the_sky(state: Array, jacobian: Array, lines: Sightlines) -> tuple[Array, Array]:
    """Return a row's slopes in the unknowns with its offsets, and its slopes in the position."""
    local = jax.jacfwd(offsets)(state, lines)
    columns = jnp.concatenate([product(local, jacobian.T), offsets(state, lines)[:, None]], 1)
    return columns, local[:, :3]


def _triangles(columns: Array, weight: Array, shared: tuple[Shared, ...], lane: Array) -> Array:
    whiten, _ = whitening(weight, shared)
    return group_triangles(whiten(in_whole_vectors(columns)), lane, SMALL.lanes, SIZE + 1)


_sky_rows = stored(jax.vmap(_on_the_sky), serial=True, quick_compile=True)
_tile_triangles = stored(_triangles, serial=True)
_scores = stored(outliers.leave_one_out_scores, serial=True, quick_compile=True)


class Linear(NamedTuple):
    """k orbits' offsets from their m observations, model less data, near some unknowns."""

    unknowns: Float[np.ndarray, "k 8"]
    columns: Float[np.ndarray, "k m 2 9"]
    """The slopes in the unknowns, and then the offsets."""
    per_km: Float[np.ndarray, "k m 2 3"]
    """The slopes in the satellite's position at the time of each."""
    rates: Float[np.ndarray, "k m 2"]
    """The motion on the sky, in radians a day."""


@dataclasses.dataclass
class Refinement:
    """k orbits of n tracks, in order of their owners. The steps of a fit change them in place."""

    setting: Setting
    observations: Observations
    tracks: Tracks
    spans: Spans
    owner: Int[np.ndarray, " k"]
    unknowns: Float[np.ndarray, "k 8"]

    def __post_init__(self) -> None:
        count = len(self.owner)
        shape = count, self.tracks.rows.shape[1], 2
        self.used = self.spans.mask(self.tracks)[self.owner]
        self.alive = np.ones(count, bool)
        self.loss = np.zeros(count)
        self.root = np.full((count, SIZE, SIZE), np.nan)
        self.converged = np.zeros(count, bool)
        self.steps = np.zeros(count, int)
        self.force_errors = np.zeros(count)  # km, from `force_error`
        self.errors = errors_of(self.observations, self.setting.error_model)
        self._linear = Linear(
            np.full((count, SIZE), np.nan),
            np.zeros((*shape, SIZE + 1)),
            np.zeros((*shape, 3)),
            np.zeros(shape),
        )

    def integrate(self, lanes: Int[np.ndarray, " j"], unknowns: Float[np.ndarray, "j 8"]) -> Linear:
        """Return the offsets of some lanes at any unknowns. They are zero outside the spans."""
        owner = self.owner[lanes]
        start, stop, epoch = self.spans.times(self.tracks)[:, owner]
        times = self.tracks.seconds[owner].clip(start[:, None], stop[:, None])
        states, jacobian, _ = self.setting.paths(unknowns, epoch, times)
        inside = self.spans.mask(self.tracks)[owner]
        lane, place = np.nonzero(inside)
        rows = states[inside], jacobian[inside], self.tracks.lines(owner[lane], place)
        columns = np.zeros((*inside.shape, 2, SIZE + 1))
        per_km = np.zeros((*inside.shape, 2, 3))
        columns[inside], per_km[inside] = map_fixed(
            lambda part, _: _sky_rows(*part), rows, SMALL.rows
        )
        relative = states[..., 3:] - self.tracks.observer.velocity[owner]
        return Linear(unknowns, columns, per_km, DAY_S * np.vecdot(per_km, relative[:, :, None]))

    def columns(self, lanes: np.ndarray, unknowns: np.ndarray) -> Float[np.ndarray, "j m 2 9"]:
        """Return the slopes and offsets of some lanes, integrating those that have moved far."""
        change = unknowns - self._linear.unknowns[lanes]
        columns = self._linear.columns[lanes]
        drift = np.vecdot(columns[..., :SIZE], change[:, None, None])
        columns[..., SIZE] += drift
        near = (abs(change[:, :6]) < _LINEAR_SHARE * sizes(unknowns[:, :6])).all(1)
        stale = ~(near & (abs(drift) < _LINEAR_ANGLE).all((1, 2)))
        if stale.any():
            fresh = self.integrate(lanes[stale], unknowns[stale])
            columns[stale] = fresh.columns
            for whole, part in zip(self._linear, fresh, strict=True):
                whole[lanes[stale]] = part
        return columns

    def leaders(self) -> Int[np.ndarray, " j"]:
        """Return the best lane of each track that has one."""
        lanes = np.flatnonzero(self.alive)
        lanes = lanes[np.lexsort([self.misfit[lanes], self.owner[lanes]])]
        return lanes[np.diff(self.owner[lanes], prepend=-1) > 0]

    def leader_of_each(self) -> Int[np.ndarray, " k"]:
        """Return for each lane that is alive the best lane of its track."""
        best = np.zeros(len(self.tracks.rows), int)
        leaders = self.leaders()
        best[self.owner[leaders]] = leaders
        return best[self.owner]

    @property
    def dof(self) -> Int[np.ndarray, " k"]:
        """The number of residuals that are used, less the six of the state."""
        return 2 * self.used.sum(1) - 6

    @property
    def misfit(self) -> Float[np.ndarray, " k"]:
        """The loss, plus `OUTLIER_SCORE` for each rejected observation."""
        rejected = self.spans.mask(self.tracks)[self.owner] & ~self.used
        return self.loss + OUTLIER_SCORE * rejected.sum(1)

    def _weigh(self, lanes: np.ndarray) -> None:
        """Find the errors anew, since they depend on each satellite's motion and distance."""
        self.columns(lanes, self.unknowns[lanes])
        start, stop, _ = self.spans.times(self.tracks)[:, self.owner[lanes]]
        degree = self.setting.earth.degree
        self.force_errors[lanes] = force_error(self.unknowns[lanes, :6], degree, stop - start)
        self.alive[lanes] &= np.isfinite(self._linear.columns[lanes]).all((1, 2, 3))

        leaders = self.leaders()
        present = self.tracks.present[self.owner[leaders]]
        rates = np.zeros((len(self.observations), 2))
        rates[self.tracks.rows[self.owner[leaders]][present]] = self._linear.rates[leaders][present]
        model = self.setting.error_model
        if isinstance(model, ErrorModel):
            errors = errors_at_rates(model, self.observations, rates)
        else:
            errors = errors_of(self.observations, model)
        # A Julian date is rounded, by up to 20 µs.
        slip = rates * np.spacing(self.observations.jd_utc)[:, None] / np.sqrt(12)
        self.errors = errors._replace(
            independent=errors.independent + slip[:, :, None] * slip[:, None]
        )

    def row_errors(self, lanes: np.ndarray, mask: Bool[np.ndarray, "j m"]) -> Errors:
        """Return the errors of the chosen rows, with those of the forces that are left out."""
        lane, place = np.nonzero(mask)
        owner = self.owner[lanes[lane]]
        errors = take(self.errors, self.tracks.rows[owner, place])
        seconds = self.tracks.seconds[owner, place]
        smallest = errors.shared[0].group if errors.shared else lane
        group = runs(labels(lane, smallest), seconds / DAY_S, _PASS, _PASS)
        from_middle = seconds - (np.bincount(group, seconds) / np.bincount(group))[group]
        phase = from_middle * angular_rate(self.unknowns[lanes])[lane]
        km = self.force_errors[lanes[lane], None, None]
        shifts = (self._linear.per_km[lanes[lane], place] * km).mT
        shifts = np.concatenate([shifts, shifts * phase[:, None, None]], 1)
        return errors._replace(shared=(Shared(shifts, group), *errors.shared))

    def triangles(self, lanes: np.ndarray, columns: np.ndarray, errors: Errors) -> Triangles:
        """Return the triangles of some lanes, given the errors of the rows that they use."""
        used = self.used[lanes]
        segments = Segments(used.sum(1))
        finite = np.isfinite(columns).all((1, 2, 3))
        rows = np.where(finite[segments.owner, None, None], columns[used], 0)
        weight = row_weights(errors.independent)
        result = np.zeros((len(lanes), SIZE + 1, SIZE + 1))
        for run, size in pack(segments.lengths, SMALL):
            own = np.arange(segments.starts[run.start], segments.stops[run.stop - 1])
            chosen = filled(own, size)
            lane = (segments.owner[chosen] - run.start).astype(np.int32)
            real = (np.arange(size) < len(own))[:, None, None]
            shared = relabelled(take(errors.shared, chosen), lane)
            tile = _tile_triangles(rows[chosen], weight[chosen] * real, shared, lane)
            result[run] = np.asarray(tile)[: run.stop - run.start]
        return np.where(finite[:, None, None], result, np.nan)

    def fit(self, which: Bool[np.ndarray, " k"], max_steps: int | None = None) -> None:
        """Move the chosen lanes to their least chi-square. Those that have none are dropped."""
        if (which & self.alive).any():
            self._weigh(np.flatnonzero(which & self.alive))
        lanes = np.flatnonzero(which & self.alive)
        if not len(lanes):
            return
        errors = self.row_errors(lanes, self.used[lanes])
        segments = Segments(self.used[lanes].sum(1))

        def evaluate(live: np.ndarray, unknowns: np.ndarray) -> Triangles:
            columns = self.columns(lanes[live], unknowns)
            return self.triangles(lanes[live], columns, take(errors, segments.take(live)[1]))

        owner = self.owner[lanes]
        start, stop, _ = self.spans.times(self.tracks)[:, owner]
        observer = self.tracks.site_states(owner, self.spans.anchor[owner])
        optimizer = None if max_steps else self.setting.optimizer
        damped = optimizer is None or is_damped(optimizer)
        found = descend(
            evaluate,
            Problems(self.unknowns[lanes], observer, stop - start, self.dof[lanes]),
            self.setting.prior,
            max_steps=max_steps or (MAX_STEPS if damped else optimiser.FIRST_ORDER_STEPS),
            tolerance=optimiser.TOLERANCE,
            optimizer=optimizer,
        )
        self.unknowns[lanes] = found.unknowns
        self.root[lanes] = found.root
        self.loss[lanes] = found.loss
        self.converged[lanes] = found.converged
        self.steps[lanes] += found.steps
        self.alive[lanes] = np.isfinite(found.loss + found.root.sum((1, 2)))

    def _inliers(self, lanes: np.ndarray, rounds: int) -> Bool[np.ndarray, "j m"]:
        """Return the observations that some lanes should use next."""
        inside = self.spans.mask(self.tracks)[self.owner[lanes]]
        segments = Segments(inside.sum(1))
        columns = self.columns(lanes, self.unknowns[lanes])[inside]
        weighted = row_weights(self.row_errors(lanes, inside).covariance) @ columns
        shifts = weighted[..., :SIZE] @ segments.repeat(self.root[lanes])
        used = self.used[lanes][inside]
        rows = weighted[..., SIZE], shifts @ shifts.mT, used
        scores = map_fixed(lambda part, _: _scores(*part), rows, SMALL.rows)
        # Shared errors can give a row more leverage than its whole error has room for.
        scores = np.fmax(scores, np.where(used, (weighted[..., SIZE] ** 2).sum(1), 0))
        median = segments.middle_values(scores, np.ones(len(used), bool))[1]
        limit = segments.repeat(np.fmax(OUTLIER_SCORE, outliers.MEDIAN_MULTIPLE * median))
        worst = segments.repeat(segments.max(scores, used))
        wanted = inside.copy()
        wanted[inside] = outliers.is_inlier(scores, used, limit, worst, rounds)
        wanted[wanted.sum(1) < _FEWEST_INLIERS] = False
        return np.where(wanted.any(1, keepdims=True), wanted, self.used[lanes])

    def _drop(self, factor: float) -> None:
        """Drop the lanes that repeat their best one, or fit worse by more than a factor."""
        best = self.leader_of_each()
        misfit = self.misfit
        variance = np.maximum(1, self.loss / np.maximum(self.dof, 1))
        self.alive &= misfit <= factor * (misfit + RIVAL_CHI_SQUARE * variance)[best]
        lanes = np.flatnonzero(self.alive & (best != np.arange(len(best))))
        apart = (self.unknowns[lanes] - self.unknowns[best[lanes]])[..., None]
        sigmas = np.linalg.norm(np.linalg.pinv(self.root[best[lanes]]) @ apart, axis=(1, 2))
        self.alive[lanes[sigmas < 1]] = False

    def _settle(self, which: Bool[np.ndarray, " k"]) -> None:
        """Fit the chosen lanes over their spans, without their outliers."""
        self.fit(which, _TRIAL_STEPS)
        self._drop(_HOPELESS)
        self.fit(which)
        for rounds in range(_MOST_ROUNDS):
            self._drop(_HOPELESS)
            lanes = np.flatnonzero(which & self.alive)
            if not len(lanes):
                break
            wanted = self._inliers(lanes, rounds)
            which = np.zeros_like(which)
            which[lanes] = (wanted != self.used[lanes]).any(1)
            self.used[lanes] = wanted
            self.fit(which)
        self._drop(1.0)

    def grow(self) -> None:
        """Fit every lane, and widen the spans until they are whole."""
        self._settle(self.alive.copy())
        while not self.spans.is_whole(self.tracks).all():
            going = ~self.spans.is_whole(self.tracks)
            before = self.spans.mask(self.tracks)
            self.spans, _ = self.spans.widened(self.tracks, going)
            self.used |= (self.spans.mask(self.tracks) & ~before)[self.owner]
            self._linear.unknowns[going[self.owner]] = np.nan
            self._settle(going[self.owner])


def refined(
    setting: Setting, observations: Observations, tracks: Tracks, spans: Spans, rough: Candidates
) -> Refinement:
    """Return the orbits that fit the whole of each track, from the rough ones that fit its span."""
    rough = take(rough, np.flatnonzero(rough.rank() < _FINALISTS))
    unknowns = np.hstack([rough.state, np.tile(setting.prior.value, (len(rough.state), 1))])
    orbits = Refinement(setting, observations, tracks, spans, rough.owner, unknowns)
    orbits.grow()
    return orbits
