"""The solar system as a `System` for the integrator."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.dynamics.integrator.collocation import ALTERNATE_NODES, from_alternate_nodes
from jorbit.dynamics.integrator.system import Forces, Scales
from jorbit.dynamics.solar_system import forces as accelerations
from jorbit.dynamics.solar_system.chebyshev import POSITIONS, SUN, Series
from jorbit.dynamics.solar_system.forces import ABSENT, ASTEROID_GM, RADIUS, Surroundings
from jorbit.dynamics.solar_system.gradients import gradients
from jorbit.dynamics.solar_system.own_orbits import same_as_asteroids, same_as_bodies
from jorbit.dynamics.vectors import Tensor, Vector, add_if, squared_distances

_SCALES = Scales(
    mu=GM_SUN,
    speed_of_light=SPEED_OF_LIGHT,
    day=1.0,
    first_step=(1e-3, 50.0),
    shortest_step=1e-10,
    short_span=50.0,
)
# A step near a body covers about its distance from it, so one that hits starts or ends within this.
_WATCHED_RADII = 30.0


class Traits(NamedTuple):
    """Which bodies each orbit feels. No body attracts itself, or stands in its own way."""

    asteroid_gm: Float[Array, "16 1 n"]
    remoteness: Float[Array, "bodies 1 n"]


def _heights(places: Array, position: Array, remoteness: ArrayLike) -> Float[Array, "bodies ..."]:
    squares = squared_distances(places, position) + remoteness
    return squares / (RADIUS**2).reshape((-1,) + (1,) * (position.ndim - 1))


@jax.jit
def _refinement(
    terms: dict[str, Array], around: Surroundings, position: Vector, velocity: Vector
) -> Vector:
    # Relativity is dear, but a hundred million times fainter than the forces that set the step.
    sparse = around._replace(vectors=around.vectors[:, :, ALTERNATE_NODES])
    nodes = position[:, ALTERNATE_NODES], velocity[:, ALTERNATE_NODES]
    total = from_alternate_nodes(accelerations.relativity(terms["relativity"], sparse, *nodes))
    total = add_if(
        terms["asteroids"] != 0, total, lambda: accelerations.asteroids(around, position)
    )
    near = accelerations.feels_the_bulge(around, position)
    return add_if(near, total, lambda: accelerations.oblateness(around, position))


class SolarSystem(NamedTuple):
    """The Sun and all that perturbs the motion about it. `System` says what each method is for.

    Times are TDB Julian dates and days after them. The inertial frame is the barycentric ecliptic.
    """

    series: Series

    @property
    def scales(self) -> Scales:
        return _SCALES

    @property
    def span(self) -> tuple[Array, Array]:
        return self.series.start, self.series.stop

    def centre(self, epoch: ArrayLike, elapsed: ArrayLike) -> Float[Array, "6 ..."]:
        return self.series.sun(epoch, elapsed)

    def admit(
        self, forces: Forces, epochs: Float[Array, " #n"], states: Float[Array, "6 n"]
    ) -> tuple[Bool[Array, " n"], Traits]:
        def places(days: float) -> tuple[Array, Array]:
            bodies = self.series.at(epochs, days, count=POSITIONS.stop)[POSITIONS]
            return bodies, self.series.asteroids(epochs, days)

        (bodies, asteroids), (body_rates, asteroid_rates) = jax.jvp(places, (0.0,), (1.0,))
        is_body = same_as_bodies(jnp.concatenate([bodies, body_rates], 1), states)
        is_asteroid = same_as_asteroids(asteroids, asteroid_rates, states)
        remoteness = jnp.where(is_body, ABSENT, 0.0)
        asteroid_gm = jnp.where(is_asteroid, 0.0, forces.terms["asteroids"] * ASTEROID_GM[:, None])
        inside = (_heights(bodies, states[:3], remoteness) < 1).any(0)
        return inside, Traits(asteroid_gm[:, None], remoteness[:, None])

    def surroundings(
        self, traits: Traits, epoch: Array, elapsed: Array, offsets: Float[Array, " nodes"]
    ) -> Surroundings:
        def asteroids() -> Array:
            return self.series.asteroids(epoch, elapsed, offsets)

        def none() -> Array:
            return jnp.zeros((len(ASTEROID_GM), 3, len(offsets)))

        return Surroundings(
            jd=epoch + elapsed + offsets,
            vectors=self.series.at(epoch, elapsed, offsets)[..., None],
            asteroids=lax.cond(traits.asteroid_gm.any(), asteroids, none)[..., None],
            asteroid_gm=traits.asteroid_gm,
            remoteness=traits.remoteness,
        )

    def centre_at_nodes(self, around: Surroundings) -> Float[Array, "3 nodes 1"]:
        return around.vectors[SUN]

    def central(self, around: Surroundings, position: Vector) -> Vector:
        return accelerations.sun(around, position)

    def perturbation(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        planets = accelerations.planets(around, position)
        return planets + accelerations.nongravitational(forces, around, position, velocity)

    def refinement(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        return _refinement(forces.terms, around, position, velocity)

    def gradients(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> tuple[Tensor, Tensor]:
        return gradients(forces, around, position, velocity)

    def near_a_surface(self, around: Surroundings, position: Vector) -> Bool[Array, " n"]:
        ends = slice(None, None, position.shape[1] - 1)
        places = around.vectors[POSITIONS][:, :, ends]
        heights = _heights(places, position[:, ends], around.remoteness)
        # Written out, the least of them is found along the orbits, in vector instructions.
        at_start, at_end = heights.swapaxes(0, 1)
        by_body = jnp.unstack(jnp.minimum(at_start, at_end))
        lowest = functools.reduce(jnp.minimum, by_body)
        return lowest < _WATCHED_RADII**2

    def heights(self, around: Surroundings, position: Vector) -> Float[Array, "bodies nodes n"]:
        return _heights(around.vectors[POSITIONS], position, around.remoteness)
