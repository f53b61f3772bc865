"""One object's risks: from the region of its covariance, or the weighted cloud of a short arc."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jorbit.dynamics.encounters import approaches_of, covariance_of
from jorbit.dynamics.target_plane import excess_squared
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits
from jorbit.risk.ensemble import EARTH, MISSED, TARGETS, Ensemble, Members, Passes, Progress
from jorbit.risk.impactors import LinearPasses, find_impactors
from jorbit.risk.region import Points, Region
from jorbit.risk.result import Assessment, Risk
from jorbit.risk.sampling import Draws, Proposal, sample_probability
from jorbit.risk.scan import SLOW_KM_S, scan_line, seeds_among_draws
from jorbit.runtime.batching import concatenate

PLAIN_DRAWS = 512
# A search that may have missed an impact as likely as this, and found none, has shown nothing.
LEAST_COMPLETE = 1e-2
# The limits on the work: passes that are followed, and encounters that are sampled.
MOST_SEEDS = 4096
MOST_ENCOUNTERS = 100
_ENCOUNTER_GAP = 20.0  # days without an impact that end one encounter
_WORTH_SAMPLING = 0.03  # an impactor less likely than this share of the completeness is dropped
# By default the largest probability is found to the relative error `_PRECISION`, which grows as the
# fourth root of its rarity below `_RARE`.
_PRECISION = 0.015
_RARE = 1e-3
_ROUGHEST = 0.15  # the relative error allowed to a risk that is far below the largest
_ENTRY_PROBABILITY = 0.5  # from which the nominal orbit's entry is reported
_ONLY_IMPACTS = 1e-9  # au: a limit on approaches that no flyby meets
# The shares of an object's work that are done, for progress, at the end of each step.
_DONE_AFTER_SCAN = 0.3
_DONE_AFTER_DRAWS = 0.375
_DONE_AFTER_IMPACTORS = 0.75

_LOST = "some orbits could not be followed to the end."
_TOO_COARSE = "the orbits spread too far to scan finely. Try an earlier date."
_IMPRECISE = "some probabilities are less precise than was asked."

Limits = dict[str, float]
"""For each reason why a search was cut short, the probability of an impact that it may hide."""


class _Encounter(NamedTuple):
    """A span of dates in which a target may be hit."""

    expected: float
    """A first guess at the probability."""
    target: int
    first: float
    last: float
    proposals: list[Proposal]


class _Search(NamedTuple):
    """What is known of a region before any probability is sampled."""

    encounters: list[_Encounter]
    """The likeliest first."""
    plain_passes: Passes
    """Those of the draws from the region itself."""
    limits: Limits
    slowest: float
    """The least speed at infinity of a near pass by the Earth, in km/s."""


def _stage(progress: Progress, start: float, end: float) -> Progress:
    """Return the progress of a step that takes the whole from `start` to `end`."""
    return lambda share: progress(start + (end - start) * share)


def _spans(dates: np.ndarray) -> Iterator[tuple[float, float]]:
    """Group the dates of impacts into encounters, and yield each span with half a gap to spare."""
    if not len(dates):
        return
    dates = np.sort(dates)
    for group in np.split(dates, np.flatnonzero(np.diff(dates) > _ENCOUNTER_GAP) + 1):
        yield group[0] - _ENCOUNTER_GAP / 2, group[-1] + _ENCOUNTER_GAP / 2


def _as_orbit(orbit: Orbits, member: Float[np.ndarray, " 10"]) -> Orbits:
    """Return one member of an orbit's ensemble as a table, with no uncertainty."""
    forces = dataclasses.replace(
        orbit.force_model(),
        dynamics="planets",
        nongravitational=tuple(member[6:9]),
        delay=member[9],
    )
    exact = dataclasses.replace(
        orbit, state=member[None, :6], covariance=None, cloud=None, cloud_weights=None
    )
    return exact.with_force_models([forces])


def _risk(
    orbit: Orbits, target: int, members: Members, passes: Passes, weights: np.ndarray, sigma: float
) -> Risk:
    """Return the risk of the draws at one encounter, given each one's share of its probability."""
    body = TARGETS[target]
    jd = np.average(passes.jd, weights=weights)
    excess = np.average(excess_squared(body, passes.relative(target))[:, 0], weights=weights)
    places = passes.misses(target)
    hits = weights > 0
    # The most central impact is the one that another integration will surely repeat.
    central = np.argmin(np.where(hits, np.linalg.norm(places, axis=1), np.inf))
    return Risk(
        name=str(orbit.name[0]),
        body=body,
        jd_tdb=float(jd),
        probability=min(float(weights.sum()), 1.0),
        probability_sigma=sigma,
        sigma_time=math.sqrt(np.average((passes.jd - jd) ** 2, weights=weights)),
        v_infinity=math.sqrt(excess) if excess > 0 else math.nan,
        entry=None,
        impactor=_as_orbit(orbit, members[central]),
        places=places,
        hits=hits,
    )


def _with_entry(risk: Risk, orbit: Orbits, stop: float) -> Risk:
    """Return the risk with the nominal orbit's entry into the atmosphere, if that is likely."""
    if risk.body != "earth" or risk.probability < _ENTRY_PROBABILITY:
        return risk
    last = min(risk.jd_tdb + _ENCOUNTER_GAP / 2, stop)
    for approach in approaches_of(orbit, last, last, _ONLY_IMPACTS):
        if approach.entry:
            return dataclasses.replace(risk, entry=approach.entry)
    return risk


def _proposals(impactors: list[LinearPasses], least: float) -> list[Proposal]:
    """Return a proposal for each distinct impactor likelier than `least`, the likeliest first."""
    distinct: list[Proposal] = []
    for impactor in impactors:
        new = Proposal.of(impactor)
        if new and new.probability > least and not any(old.covers(new) for old in distinct):
            distinct.append(new)
    return sorted(distinct, key=lambda proposal: -proposal.probability)


def _plain_members(orbit: Orbits, stop: float, seed: int) -> tuple[Ensemble, Members]:
    """Return plain draws from an orbit's covariance, or else the members of its cloud."""
    covariance = covariance_of(orbit)
    if covariance.size:
        region = Region.of(orbit, covariance, stop)
        points = np.random.default_rng(seed).normal(size=(PLAIN_DRAWS, region.size))
        return region.ensemble, region.members(points)
    assert orbit.cloud is not None
    cloud = orbit.cloud[0]
    ensemble = Ensemble.of(orbit, stop)
    return ensemble, np.hstack([cloud, np.tile(ensemble.nominal[6:], (len(cloud), 1))])


def _conclude(
    orbit: Orbits,
    stop: float,
    risks: list[Risk],
    completeness: float,
    limits: Limits,
    plain: Passes,
    seed: int,
) -> Assessment:
    """Return the assessment, or raise if a search that found nothing was too short to tell."""
    if not risks and max(limits.values(), default=0) > LEAST_COMPLETE:
        worst = max(limits, key=lambda reason: limits[reason])
        raise InputError(f"the search was cut too short to rule out an impact: {worst}")
    distances = np.nan_to_num(np.linalg.norm(plain.misses(EARTH), axis=1), nan=np.inf)
    return Assessment(
        name=str(orbit.name[0]),
        stop=stop,
        risks=tuple(sorted(risks, key=lambda risk: risk.jd_tdb)),
        completeness=min(max([completeness, *limits.values()]), 1.0),
        cut_short=bool(limits),
        notes=tuple(f"The search was cut short: {reason}" for reason in limits),
        orbit=orbit,
        nearest_jd=float(plain.jd[distances.argmin()]) if len(distances) else math.nan,
        seed=seed,
    )


def _encounters(ensemble: Ensemble, proposals: list[Proposal], plain: Passes) -> list[_Encounter]:
    """Return the encounters at which a proposal or a plain draw hits, the likeliest first."""
    encounters = []
    for target in range(len(TARGETS)):
        aimed = [proposal for proposal in proposals if proposal.target == target]
        hit_dates = plain.jd[plain.hit == target]
        for first, last in _spans(np.append(hit_dates, [proposal.jd for proposal in aimed])):
            if not (first < ensemble.stop and last > ensemble.epoch):
                continue
            own = [proposal for proposal in aimed if first < proposal.jd < last]
            modelled = sum(proposal.probability for proposal in own)
            counted = np.sum((first < hit_dates) & (hit_dates < last)) / PLAIN_DRAWS
            expected = min(max(modelled, counted), 1)
            encounters.append(_Encounter(expected, target, first, last, own))
    return sorted(encounters, key=lambda encounter: -encounter.expected)


def _search(region: Region, points: Points, completeness: float, progress: Progress) -> _Search:
    """Find the encounters, from the line of variations and from the plain draws at `points`."""
    line = scan_line(region, completeness, _stage(progress, 0, _DONE_AFTER_SCAN))
    plain = region.ensemble.histories(
        region.members(points), _stage(progress, _DONE_AFTER_SCAN, _DONE_AFTER_DRAWS)
    )
    seeds = concatenate([line.seeds, seeds_among_draws(points, plain.passes, line.reach)])
    order = np.argsort(-seeds.probability)
    followed = seeds.take(order[:MOST_SEEDS])
    impactors = find_impactors(
        region, followed, _stage(progress, _DONE_AFTER_DRAWS, _DONE_AFTER_IMPACTORS)
    )
    proposals = _proposals(impactors, _WORTH_SAMPLING * completeness)
    encounters = _encounters(region.ensemble, proposals, plain.passes)

    few_seeds = f"{MOST_SEEDS:,} of {len(order):,} passes were followed."
    few_sampled = f"the likeliest {MOST_ENCOUNTERS} of {len(encounters)} encounters were sampled."
    hidden = {
        _TOO_COARSE: line.unseen,
        _LOST: max(line.lost, plain.lost.mean()),
        few_seeds: seeds.probability[order[MOST_SEEDS:]].max(initial=0),
        few_sampled: max((left.expected for left in encounters[MOST_ENCOUNTERS:]), default=0),
    }
    limits = {reason: float(share) for reason, share in hidden.items() if share > completeness}
    return _Search(encounters[:MOST_ENCOUNTERS], plain.passes, limits, line.slowest)


def _precision_for(expected: float, largest: float, precision: float | None) -> float:
    """Return the relative error wanted in a probability, given that asked of the largest."""
    if precision is None:
        precision = min(_PRECISION * max(_RARE / largest, 1) ** 0.25, _ROUGHEST)
    return max(min(precision * math.sqrt(largest / expected), _ROUGHEST), precision)


def assess_region(
    orbit: Orbits,
    stop: float,
    *,
    seed: int,
    precision: float | None,
    completeness: float,
    progress: Progress,
) -> Assessment:
    """Scan the region, follow each near pass to its virtual impactor, and sample round those."""
    region = Region.of(orbit, covariance_of(orbit), stop)
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(PLAIN_DRAWS, region.size))
    encounters, passes, limits, slowest = _search(region, points, completeness, progress)

    sampling_progress = _stage(progress, _DONE_AFTER_IMPACTORS, 1)
    risks = []
    for done, encounter in enumerate(encounters):
        sampling_progress(done / len(encounters))
        near = passes.take((encounter.first < passes.jd) & (passes.jd < encounter.last))
        draws, weights, sigma, settled = sample_probability(
            region,
            encounter.target,
            (encounter.first, encounter.last),
            encounter.proposals,
            plain=Draws(points[near.member], np.zeros_like(near.member), near),
            plain_count=PLAIN_DRAWS,
            precision=_precision_for(encounter.expected, encounters[0].expected, precision),
            rng=rng,
        )
        if weights.any():
            # Plain draws that miss lie far off, and are not kept.
            rows = np.flatnonzero((draws.source > 0) | (weights > 0))
            members = region.members(draws.point[rows])
            kept = draws.passes.take(rows)
            risk = _risk(orbit, encounter.target, members, kept, weights[rows], sigma)
            risks.append(_with_entry(risk, orbit, stop))
        if not settled and weights.sum() > completeness:
            limits[_IMPRECISE] = completeness
    found = _conclude(orbit, stop, risks, completeness, limits, passes, seed)
    if slowest >= SLOW_KM_S:
        return found
    doubt = (
        f"It can pass the Earth at only {slowest:.1f} km/s. Below {SLOW_KM_S:g} km/s a pass is "
        "more curved than the scan assumes, so the completeness is an estimate."
    )
    return dataclasses.replace(found, notes=(*found.notes, doubt))


def assess_cloud(
    orbit: Orbits, weights: Float[np.ndarray, " n"], stop: float, progress: Progress
) -> Assessment:
    """Add up the weights of the members of a cloud that hit."""
    ensemble, members = _plain_members(orbit, stop, seed=0)
    passes, _, lost = ensemble.histories(members, progress)
    weights = weights / weights.sum()
    resolution = float(weights @ weights)  # the inverse of the effective number of members
    risks = []
    for target in range(len(TARGETS)):
        impacts = (passes.hit == target) & (weights[passes.member] > 0)
        for first, last in _spans(passes.jd[impacts]):
            in_span = (first < passes.jd) & (passes.jd < last)
            near = passes.take(in_span & np.isin(passes.hit, (target, MISSED)))
            shares = weights[near.member] * (near.hit == target)
            probability = shares.sum()
            hit = np.isin(np.arange(len(weights)), near.member[near.hit == target])
            scatter = float(np.linalg.norm(weights * (hit - probability)))
            sigma = max(scatter, resolution * probability)
            risks.append(_risk(orbit, target, members[near.member], near, shares, sigma))
    limits = {_LOST: float(weights[lost].sum())} if lost.any() else {}
    # Of n draws, none hits once in twenty times if the probability is 3/n.
    found = _conclude(orbit, stop, risks, 3 * resolution, limits, passes, seed=0)
    prior = (
        f"The orbit is not determined. This rests on a weighted cloud of {len(weights):,} orbits, "
        "and on its prior: any distance and radial velocity of a bound orbit is as likely as any "
        "other."
    )
    return dataclasses.replace(found, notes=(prior, *found.notes))


def draws_in_plane(
    assessment: Assessment, body: str, jd: float
) -> tuple[Float[np.ndarray, "n 2"], Bool[np.ndarray, " n"]]:
    """Return ξ and ζ in capture radii of the plain draws that pass near a date, and which hit."""
    if assessment.orbit is None or math.isnan(jd):
        return np.zeros((0, 2)), np.zeros(0, bool)
    ensemble, members = _plain_members(assessment.orbit, assessment.stop, assessment.seed)
    passes = ensemble.nearest_passes(members, jd - _ENCOUNTER_GAP, jd + _ENCOUNTER_GAP)
    target = TARGETS.index(body)
    return passes.misses(target), passes.hit == target
