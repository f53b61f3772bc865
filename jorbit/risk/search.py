"""One object's risks: from the region of its covariance, or from the weighted cloud of a short arc."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.dynamics.encounters import approaches_of, covariance_of
from jorbit.dynamics.target_plane import excess_squared
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.risk.ensemble import MISSED, TARGETS, Flights, Members, Passes
from jorbit.risk.impactors import Aims, find_impactors
from jorbit.risk.region import Points, Region
from jorbit.risk.result import Assessment, Risk
from jorbit.risk.sampling import Proposal, Sample, estimate
from jorbit.risk.scan import SLOW_KM_S, scan_line, seeds_among_draws
from jorbit.runtime.batching import concatenate

Progress = Callable[[float], None]

PLAIN_DRAWS = 512
# A search that may have missed an impact as likely as this, and found none, has shown nothing.
LEAST_COMPLETE = 1e-2
# The limits on the work: passes that are followed, and encounters that are sampled.
MOST_SEEDS, MOST_ENCOUNTERS = 4096, 100
_LOST = "some orbits could not be followed to the end."
_GAP = 20.0  # days without an impact that end one encounter
_WORTH_SAMPLING = 0.03  # of the completeness
# By default the largest probability is found to this relative error, which grows slowly below `_LIKELY`.
_PRECISION, _LIKELY = 0.015, 1e-3
_ROUGHEST = 0.15  # the relative error allowed to a risk that is far below the largest


class _Encounter(NamedTuple):
    """A span of dates in which a target may be hit."""

    expected: float
    target: int
    first: float
    last: float
    proposals: list[Proposal]


def _spans(dates: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield the span of each group of dates."""
    dates = np.sort(dates)
    for group in np.split(dates, np.flatnonzero(np.diff(dates) > _GAP) + 1) if len(dates) else ():
        yield group[0] - _GAP / 2, group[-1] + _GAP / 2


def _risk(
    orbit: Orbits, target: int, members: Members, passes: Passes, weights: np.ndarray, sigma: float
) -> Risk:
    """Return the risk of the draws at one encounter, given each one's share of its probability."""
    jd = np.average(passes.jd, weights=weights)
    scatter = math.sqrt(np.average((passes.jd - jd) ** 2, weights=weights))
    excess = np.average(
        excess_squared(TARGETS[target], passes.relative(target)[0])[:, 0], weights=weights
    )
    places = passes.misses(target)
    # The most central impact is the one that another integration will surely repeat.
    chosen = members[np.argmin(np.where(weights > 0, np.linalg.norm(places, axis=1), np.inf))]
    forces = dataclasses.replace(
        orbit.force_model(), nongravitational=tuple(chosen[6:9]), delay=chosen[9]
    )
    impactor = dataclasses.replace(
        orbit, state=chosen[None, :6], covariance=None, cloud=None, cloud_weights=None
    )
    impactor = impactor.with_force_models([dataclasses.replace(forces, dynamics="planets")])
    figures = (
        float(jd),
        min(float(weights.sum()), 1.0),
        sigma,
        scatter,
        math.sqrt(excess) if excess > 0 else math.nan,
    )
    return Risk(str(orbit.name[0]), TARGETS[target], *figures, None, impactor, places, weights > 0)


def _with_entry(risk: Risk, orbit: Orbits, stop: float) -> Risk:
    if risk.body != "earth" or risk.probability < 0.5:
        return risk
    last = min(risk.jd_tdb + _GAP / 2, stop)
    entries = [
        approach.entry for approach in approaches_of(orbit, last, last, 1e-9) if approach.entry
    ]
    return dataclasses.replace(risk, entry=entries[0] if entries else None)


def _proposals(found: list[Aims], least: float) -> list[Proposal]:
    """Return a proposal for each distinct virtual impactor, the likeliest first."""
    distinct: list[Proposal] = []
    for aim in found:
        if (
            (new := Proposal.of(aim))
            and new.probability > least
            and not any(old.covers(new) for old in distinct)
        ):
            distinct.append(new)
    return sorted(distinct, key=lambda proposal: -proposal.probability)


def plain_members(orbit: Orbits, stop: float, seed: int) -> tuple[Flights, Members]:
    """Return the members of an orbit's cloud, or else plain draws from its covariance."""
    if (covariance := covariance_of(orbit)).size:
        region = Region.of(orbit, covariance, stop)
        return region.flights, region.members(
            np.random.default_rng(seed).normal(size=(PLAIN_DRAWS, region.size))
        )
    flights, [cloud] = Flights.of(orbit, stop), orbit.cloud  # type: ignore[misc]
    return flights, np.hstack([cloud, np.tile(flights.nominal[6:], (len(cloud), 1))])


def _conclude(
    orbit: Orbits,
    stop: float,
    risks: list[Risk],
    unseen: float,
    limits: dict[str, float],
    plain: Passes,
    seed: int,
) -> Assessment:
    if not risks and max(limits.values(), default=0) > LEAST_COMPLETE:
        raise InputError(
            f"the search was cut too short to rule out an impact: {max(limits, key=limits.__getitem__)}"
        )
    distances = np.nan_to_num(np.linalg.norm(plain.misses(0), axis=1), nan=np.inf)
    return Assessment(
        name=str(orbit.name[0]),
        stop=stop,
        risks=tuple(sorted(risks, key=lambda risk: risk.jd_tdb)),
        completeness=min(max([unseen, *limits.values()]), 1.0),
        cut_short=bool(limits),
        notes=tuple(f"The search was cut short: {reason}" for reason in limits),
        orbit=orbit,
        nearest_jd=float(plain.jd[distances.argmin()]) if len(distances) else math.nan,
        seed=seed,
    )


def _gather(proposals: list[Proposal], plain: Passes) -> list[_Encounter]:
    """Return the encounters at which a virtual impactor or a plain draw hits, the likeliest first."""
    encounters = []
    for target in range(len(TARGETS)):
        aimed, hits = (
            [one for one in proposals if one.target == target],
            plain.jd[plain.hit == target],
        )
        for first, last in _spans(np.append(hits, [one.jd for one in aimed])):
            own = [one for one in aimed if first < one.jd < last]
            expected = max(
                sum(one.probability for one in own),
                np.sum((first < hits) & (hits < last)) / PLAIN_DRAWS,
            )
            encounters.append(_Encounter(min(expected, 1), target, first, last, own))
    return sorted(encounters, key=lambda encounter: -encounter.expected)


def _search(
    region: Region, points: Points, completeness: float, progress: Progress
) -> tuple[list[_Encounter], Passes, dict[str, float], float]:
    """Return the encounters, the plain draws' passes, what each limit reached may hide, and `Line.slowest`."""
    line = scan_line(region, completeness, lambda share: progress(0.4 * share))
    passes, _, lost = region.flights.survey(
        region.members(points), lambda share: progress(0.4 + 0.1 * share)
    )
    seeds = concatenate([line.seeds, seeds_among_draws(points, passes, line.reach)])
    order = np.argsort(-seeds.promise)
    found = find_impactors(
        region, seeds.take(order[:MOST_SEEDS]), lambda share: progress(0.5 + 0.5 * share)
    )
    encounters = _gather(_proposals(found, _WORTH_SAMPLING * completeness), passes)
    encounters = [
        one
        for one in encounters
        if one.first < region.flights.stop and one.last > region.flights.epoch
    ]
    hidden = {
        "the orbits spread too far to scan finely. Try an earlier date.": line.unseen,
        _LOST: max(line.lost, lost.mean()),
        f"{MOST_SEEDS:,} of {len(order):,} passes were followed.": seeds.promise[
            order[MOST_SEEDS:]
        ].max(initial=0),
        f"the likeliest {MOST_ENCOUNTERS} of {len(encounters)} encounters were sampled.": max(
            (one.expected for one in encounters[MOST_ENCOUNTERS:]), default=0
        ),
    }
    limits = {reason: float(share) for reason, share in hidden.items() if share > completeness}
    return encounters[:MOST_ENCOUNTERS], passes, limits, line.slowest


def assess_region(
    orbit: Orbits,
    stop: float,
    *,
    seed: int,
    precision: float | None,
    completeness: float,
    progress: Progress,
) -> Assessment:
    """Scan the region, follow each promising pass to its virtual impactor, and sample round those."""
    region, rng = Region.of(orbit, covariance_of(orbit), stop), np.random.default_rng(seed)
    points = rng.normal(size=(PLAIN_DRAWS, region.size))
    encounters, passes, limits, slowest = _search(
        region, points, completeness, lambda share: progress(0.75 * share)
    )

    risks, largest = [], encounters[0].expected if encounters else 1.0
    precision = precision or min(_PRECISION * max(_LIKELY / largest, 1) ** 0.25, _ROUGHEST)
    for done, (expected, target, first, last, own) in enumerate(encounters):
        progress(0.75 + 0.25 * done / len(encounters))
        near = passes.take((first < passes.jd) & (passes.jd < last))
        plain = Sample(points[near.member], np.zeros_like(near.member), near), PLAIN_DRAWS
        wanted = max(min(precision * math.sqrt(largest / expected), _ROUGHEST), precision)
        sample, weights, sigma, settled = estimate(
            region, target, (first, last), own, plain, wanted, rng
        )
        if weights.any():
            rows = np.flatnonzero((sample.source > 0) | (weights > 0))
            members = region.members(sample.point[rows])
            risks.append(
                _with_entry(
                    _risk(orbit, target, members, sample.passes.take(rows), weights[rows], sigma),
                    orbit,
                    stop,
                )
            )
        if not settled and weights.sum() > completeness:
            limits["some probabilities are less precise than was asked."] = completeness
    found = _conclude(orbit, stop, risks, completeness, limits, passes, seed)
    if slowest >= SLOW_KM_S:
        return found
    doubt = (
        f"It can pass the Earth at only {slowest:.1f} km/s. Below {SLOW_KM_S:g} km/s a pass is more curved than "
        "the scan assumes, so the completeness is an estimate."
    )
    return dataclasses.replace(found, notes=(*found.notes, doubt))


def assess_cloud(
    orbit: Orbits, weights: Float[np.ndarray, " n"], stop: float, progress: Progress
) -> Assessment:
    """Add up the weights of the members of a cloud that hit."""
    flights, members = plain_members(orbit, stop, 0)
    weights, (passes, _, lost) = weights / weights.sum(), flights.survey(members, progress)
    risks, grain = [], float(weights @ weights)
    for target in range(len(TARGETS)):
        for first, last in _spans(passes.jd[(passes.hit == target) & (weights[passes.member] > 0)]):
            near = passes.take(
                (first < passes.jd) & (passes.jd < last) & np.isin(passes.hit, (target, MISSED))
            )
            shares = weights[near.member] * (near.hit == target)
            hit = np.isin(np.arange(len(weights)), near.member[near.hit == target])
            sigma = max(float(np.linalg.norm(weights * (hit - shares.sum()))), grain * shares.sum())
            risks.append(_risk(orbit, target, members[near.member], near, shares, sigma))
    # Of n draws, none hits once in twenty times if the probability is 3/n.
    limits = {_LOST: float(weights[lost].sum())} if lost.any() else {}
    found = _conclude(orbit, stop, risks, 3 * grain, limits, passes, 0)
    prior = (
        f"The orbit is not determined. This rests on a weighted cloud of {len(weights):,} orbits, and on its prior: "
        "any distance and radial velocity of a bound orbit is as likely as any other."
    )
    return dataclasses.replace(found, notes=(prior, *found.notes))


def draws_in_plane(
    assessment: Assessment, body: str, jd: float
) -> tuple[Float[np.ndarray, "n 2"], np.ndarray]:
    """Fly an assessment's plain draws past a body near a date. Return ξ and ζ in capture radii, and which hit."""
    if assessment.orbit is None or math.isnan(jd):
        return np.zeros((0, 2)), np.zeros(0, bool)
    flights, members = plain_members(assessment.orbit, assessment.stop, assessment.seed)
    passes, target = flights.visit(members, jd - _GAP, jd + _GAP), TARGETS.index(body)
    return passes.misses(target), passes.hit == target
