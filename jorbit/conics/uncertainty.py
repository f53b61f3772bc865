"""Uncertainty that bends with the orbit: a distribution that is normal in elements.

An error along an orbit is curved, so a normal distribution of states stops describing it near half
a degree. Two-body motion is linear in the elements used here, so one of elements holds at any
epoch. A covariance of the state is mapped to them by the Jacobian, and deviates are mapped back
exactly.

The elements are taken in the mean orbit's own frame, with x along its radius and z along its pole,
and in units that make its distance and mu both 1. No inclination is then singular, and the result
does not depend on the caller's axes or units. Each function takes one orbit, and works under `jit`,
`vmap` and `grad`.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jorbit.conics.geometry import conic_of, eccentricity, time_since_periapsis
from jorbit.conics.plane import equinoctial_axes, safe_sqrt
from jorbit.conics.propagation import propagate
from jorbit.runtime.components import product

State = Float[Array, " 6"]

# A set holds a distribution if its singularities lie this many sigmas away: one draw in 1e9.
_REACH = 6.0
# Towards e = 1, q = a(1 − e) bends in equinoctial elements. Towards e = 0 there is no apse line.
_MOST_EQUINOCTIAL_E = 0.9
_LEAST_APSIDAL_E = 0.1
# Errors of position are as large as those of velocity, as shares of the distance and speed, once
# they have had time to grow. Below this ratio they have not: the epoch lies in a short arc seen
# from close by. Such data are linear in the state, and elements would bend the position out of
# their errors.
_COMPACT = 0.2
# An orbit that both sets hold. It stands in wherever a set is not used, to keep gradients finite.
_REGULAR = (1.0, 0.0, 0.0, 0.3, 0.8, 0.0)


class Coordinates(enum.IntEnum):
    """The six numbers in which a distribution is normal."""

    STATE = 0
    EQUINOCTIAL = 1
    """The mean motion, eccentricity vector (2), tilt of the plane (2) and mean longitude."""
    APSIDAL = 2
    """1/a, the direction of periapsis (2), the angular momentum across it (2), the time since
    periapsis. They are smooth through parabolas and straight lines, and singular only at e = 0."""


class OrbitNormal(NamedTuple):
    """A normal distribution of orbits, as a function of j standard normal deviates."""

    mean: Float[Array, " k"]
    """The state, then any parameters of the forces."""
    root: Float[Array, "k j"]
    """Their covariance is root·rootᵀ."""
    mu: Float[Array, ""]
    coordinates: Int[Array, ""]
    """A value of `Coordinates`."""
    held: Bool[Array, ""]
    """False if the distribution is too wide for any coordinates. It is then normal in the state."""
    elements: Float[Array, " 6"]
    """The mean orbit, in those coordinates."""
    element_root: Float[Array, "6 j"]
    """The covariance of the elements is element_root·element_rootᵀ."""
    to_state: Float[Array, "6 6"]
    """From the orbit's own frame and units to the caller's."""


def _times(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """Return the product of a matrix and a vector."""
    # Not `@`, which a GPU rounds to ten bits in float32.
    return jnp.sum(matrix * vector[None], -1)


def _integrals(state: State) -> tuple[Array, Array, Array]:
    """Return 1/a, the angular momentum and the eccentricity vector, for mu = 1."""
    r, v = jnp.split(state, 2)
    distance = jnp.sqrt(jnp.sum(r * r))
    momentum = jnp.cross(r, v)
    return 2 / distance - jnp.sum(v * v), momentum, jnp.cross(v, momentum) - r / distance


def _equinoctial(state: State) -> Float[Array, " 6"]:
    """Return the equinoctial elements (Broucke and Cefola 1972, Celestial Mechanics 5, 303)."""
    beta, momentum, towards_periapsis = _integrals(state)
    size = jnp.sqrt(jnp.sum(momentum**2))
    h = -momentum[1] / (size + momentum[2])
    k = momentum[0] / (size + momentum[2])
    axes = jnp.array(equinoctial_axes(h, k))
    f, g = _times(axes, towards_periapsis)
    x, y = _times(axes, state[:3])
    # The true anomaly less the mean one, from e sin E and e cos E, which are smooth on a circle.
    e_sin = jnp.sum(state[:3] * state[3:]) * jnp.sqrt(beta)
    e_cos = 1 - jnp.hypot(x, y) * beta
    centre = 2 * jnp.arctan2(e_sin, 1 + size * jnp.sqrt(beta) - e_cos) + e_sin
    return jnp.array([beta**1.5, f, g, h, k, jnp.arctan2(y, x) - centre])


def _equinoctial_start(elements: Float[Array, " 6"]) -> tuple[State, Array]:
    """Return the state at the true longitude 0, and the time from there to the elements' own."""
    motion, f, g, h, k, longitude = elements
    first, second = jnp.array(equinoctial_axes(h, k))
    p = (1 - f * f - g * g) * motion ** (-2 / 3)
    velocity = ((1 + f) * second - g * first) / jnp.sqrt(p)
    state = jnp.concatenate([p / (1 + f) * first, velocity])
    *_, start_longitude = _equinoctial(state)
    return state, (longitude - start_longitude) / motion


def _apse_axes(azimuth: Array, elevation: Array) -> tuple[Array, Array, Array]:
    """Return the direction of periapsis, and those of rising azimuth and elevation."""
    outward = jnp.array([jnp.cos(azimuth), jnp.sin(azimuth), 0])
    east = jnp.array([-jnp.sin(azimuth), jnp.cos(azimuth), 0])
    apse = jnp.cos(elevation) * outward + jnp.array([0, 0, jnp.sin(elevation)])
    return apse, east, jnp.cross(apse, east)


def _since_periapsis(state: State) -> Array:
    """Return the time since the nearest periapsis, for mu = 1."""
    conic = conic_of(state, jnp.ones((), state.dtype))
    return time_since_periapsis(conic, eccentricity(conic)) * conic.duration


def _apsidal(state: State) -> Float[Array, " 6"]:
    """Return the elements that `Coordinates.APSIDAL` describes."""
    beta, momentum, (x, y, z) = _integrals(state)
    azimuth = jnp.arctan2(y, x)
    elevation = jnp.arctan2(z, jnp.hypot(x, y))
    _, east, north = _apse_axes(azimuth, elevation)
    across = _times(jnp.stack([east, north]), momentum)
    return jnp.array([beta, azimuth, elevation, *across, _since_periapsis(state)])


def _apsidal_start(elements: Float[Array, " 6"]) -> tuple[State, Array]:
    """Return a state some way from periapsis, and the time from there to the elements' own."""
    beta, azimuth, elevation, h_east, h_north, since = elements
    apse, east, north = _apse_axes(azimuth, elevation)
    ahead = h_north * east - h_east * north  # the angular momentum × the apse
    p = h_east**2 + h_north**2
    e = jnp.sqrt(1 - beta * p)
    q = p / (1 + e)
    # Stumpff's G₀, G₁ and G₂ of an anomaly that every conic reaches, from G₁ of its half.
    half = jnp.where(since < 0, -0.5, 0.5) * (1 + beta**2) ** -0.25
    g2 = 2 * half**2
    g1 = 2 * half * jnp.sqrt(1 - beta * half**2)
    g0 = 1 - beta * g2
    velocity = (g0 * ahead - g1 * apse) / (q + e * g2)
    state = jnp.concatenate([(q - g2) * apse + g1 * ahead, velocity])
    return state, since - _since_periapsis(state)


def _or_regular(usable: Array, state: State) -> State:
    """Return the state if it is `usable`, else a harmless one."""
    return jnp.where(usable, state, jnp.array(_REGULAR, state.dtype))


def _linearised(
    elements_of: Callable[[State], Array], state: State, root: Array
) -> tuple[Array, Array]:
    """Return a state's elements, and the root of their covariance."""

    def along(column: Array) -> tuple[Array, Array]:
        return jax.jvp(elements_of, (state,), (column,))

    return jax.vmap(along, in_axes=1, out_axes=(None, 1))(root)


def _reach(rows: Array) -> Array:
    """Return `_REACH` sigmas of some quantities together, given their rows of a covariance root."""
    return _REACH * safe_sqrt(jnp.sum(rows**2))


def _equinoctial_holds(elements: Float[Array, " 6"], root: Float[Array, "6 j"], e: Array) -> Array:
    """Return whether a distribution stays clear of the singularities of equinoctial elements."""
    bound = _reach(root[0]) < elements[0]  # the mean motion stays positive
    elliptic = _reach(root[1:3]) < 1 - e
    slightly_tilted = _reach(root[3:5]) < 1
    return bound & elliptic & slightly_tilted


def _apsidal_holds(elements: Float[Array, " 6"], root: Float[Array, "6 j"], e: Array) -> Array:
    """Return whether a distribution stays clear of the singularities of apsidal elements."""
    beta, _, _, _, h_north, _ = elements
    d_beta, d_azimuth, d_elevation, _, d_h_north, _ = root
    # e² = 1 − h²/a, and the mean orbit's h lies along the second of its two axes.
    d_e_squared = h_north * (h_north * d_beta + 2 * beta * d_h_north)
    never_circular = _reach(d_e_squared) < e**2
    steady_apse = _reach(jnp.stack([d_azimuth, d_elevation])) < 1
    return never_circular & steady_apse


def _is_compact(root: Float[Array, "6 j"], beta: Array) -> Array:
    """Return whether a state's errors of position are still small beside those of velocity."""
    speed = jnp.sqrt(jnp.maximum(2 - beta, 1))  # or the circular speed, if that is greater
    velocity_error = _reach(root[3:]) / speed
    return (_reach(root[:3]) < _COMPACT * velocity_error) & (velocity_error < 1)


def orbit_normal(
    mean: Float[Array, " k"], root: Float[Array, "k j"], mu: Float[Array, ""]
) -> OrbitNormal:
    """Return the distribution that has this mean and, to first order, the covariance root·rootᵀ.

    `mean` is a state, in any units that suit mu, and then any other parameters, which stay linear.
    """
    conic = conic_of(mean[:6], mu)
    radial = jnp.stack(conic.direction)
    pole = jnp.stack(conic.pole)
    axes = jnp.stack([radial, jnp.cross(pole, radial), pole])
    units = jnp.array([conic.length, conic.length / conic.duration])
    to_own = jnp.kron(jnp.diag(1 / units), axes)
    state = _times(to_own, mean[:6])
    own_root = product(to_own, root[:6].T)
    e = eccentricity(conic)

    closed = e < _MOST_EQUINOCTIAL_E
    equinoctial, equinoctial_root = _linearised(_equinoctial, _or_regular(closed, state), own_root)
    closed &= _equinoctial_holds(equinoctial, equinoctial_root, e)

    eccentric = e > _LEAST_APSIDAL_E
    apsidal, apsidal_root = _linearised(_apsidal, _or_regular(eccentric, state), own_root)
    eccentric &= _apsidal_holds(apsidal, apsidal_root, e)

    compact = _is_compact(own_root, conic.beta)
    choices = [Coordinates.STATE, Coordinates.EQUINOCTIAL, Coordinates.APSIDAL]
    cases = [compact, closed, eccentric]
    return OrbitNormal(
        mean=mean,
        root=root,
        mu=mu,
        coordinates=jnp.select(cases, [int(choice) for choice in choices], int(Coordinates.STATE)),
        held=compact | closed | eccentric,
        elements=jnp.select(cases, [state, equinoctial, apsidal], state),
        element_root=jnp.select(cases, [own_root, equinoctial_root, apsidal_root], own_root),
        to_state=jnp.kron(jnp.diag(units), axes.T),
    )


def orbit_at(normal: OrbitNormal, deviates: Float[Array, " j"]) -> Float[Array, " k"]:
    """Return the state and parameters at standard normal deviates: mean + root·deviates, bent.

    Deviates so far out that their elements are those of no orbit give NaN.
    """
    linear = normal.mean + _times(normal.root, deviates)
    elements = normal.elements + _times(normal.element_root, deviates)
    is_equinoctial = normal.coordinates == int(Coordinates.EQUINOCTIAL)
    is_apsidal = normal.coordinates == int(Coordinates.APSIDAL)
    # As elements of either set, the regular state's numbers are an ordinary ellipse too.
    start, dt = jax.tree.map(
        lambda equinoctial, apsidal: jnp.where(is_apsidal, apsidal, equinoctial),
        _equinoctial_start(_or_regular(is_equinoctial, elements)),
        _apsidal_start(_or_regular(is_apsidal, elements)),
    )
    bent = _times(normal.to_state, propagate(start, dt, 1.0))
    state = jnp.where(is_equinoctial | is_apsidal, bent, linear[:6])
    return jnp.concatenate([state, linear[6:]])
