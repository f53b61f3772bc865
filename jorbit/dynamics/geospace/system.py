"""The space about the Earth as a `System` for the integrator."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.constants import DAY_S, GM_EARTH, SPEED_OF_LIGHT_KM_S
from jorbit.de440 import BODIES
from jorbit.dynamics.geospace import atmosphere, geopotential
from jorbit.dynamics.geospace import forces as accelerations
from jorbit.dynamics.geospace.environment import Environment, Surroundings
from jorbit.dynamics.geospace.sunlight import radiation_pressure
from jorbit.dynamics.integrator.arguments import sum_of_extra_forces
from jorbit.dynamics.integrator.system import Forces, Scales
from jorbit.dynamics.integrator.variations import automatic_gradients
from jorbit.dynamics.vectors import Tensor, Vector, inner
from jorbit.runtime.compilation import materialised

_SCALES = Scales(
    mu=GM_EARTH,
    speed_of_light=SPEED_OF_LIGHT_KM_S,
    day=DAY_S,
    first_step=(1.0, DAY_S / 8),
    shortest_step=1e-6,
    short_span=300.0,
)
# Bounds on an orbit's scratch, checked by `experiments/gpu_programs.py`.
_SHADOW_BYTES = 32_000
_BYTES_FOR_A_DEGREE = 1200
# A step near a body is short, so a path that hits has a node within 1.02 radii of its centre. This
# is squared, as `heights` is.
_WATCHED_HEIGHT = 1.02**2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geospace:
    """The Earth and all that perturbs the motion about it. `System` says what each method is for.

    Times are seconds of TT. The frame is the GCRF, in which the Earth is at rest.
    """

    environment: Environment
    degree: int = dataclasses.field(metadata={"static": True})

    @property
    def scales(self) -> Scales:
        return _SCALES._replace(force_bytes=_SHADOW_BYTES + _BYTES_FOR_A_DEGREE * self.degree)

    @property
    def span(self) -> tuple[Array, Array]:
        return self.environment.start, self.environment.stop

    def centre(self, epoch: ArrayLike, elapsed: ArrayLike) -> Float[Array, "6 ..."]:
        return jnp.zeros((6, *jnp.broadcast_shapes(jnp.shape(epoch), jnp.shape(elapsed))))

    def admit(
        self, forces: Forces, epochs: Float[Array, " #n"], states: Float[Array, "6 n"]
    ) -> tuple[Bool[Array, " n"], None]:
        around = self.environment.at(epochs, 0.0, jnp.zeros(1))
        # Here each orbit has a time of its own, and takes the place of a node.
        heights = self.heights(around, states[:3, :, None])
        return (heights < 1).any((0, 2)), None

    def surroundings(
        self, traits: None, epoch: Array, elapsed: Array, offsets: Float[Array, " nodes"]
    ) -> Surroundings:
        return self.environment.at(epoch, elapsed, offsets)

    def centre_at_nodes(self, around: Surroundings) -> Float[Array, "3 nodes 1"]:
        return jnp.zeros_like(around.sun)

    def central(self, around: Surroundings, position: Vector) -> Vector:
        j2 = geopotential.flattening(self.degree)
        return accelerations.flattened_earth(j2, around.pole, position)

    def perturbation(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        fixed = materialised(around.to_earth_fixed(position))
        total = around.from_earth_fixed(geopotential.acceleration(self.degree, fixed))
        total += accelerations.sun_and_moon(around, position)
        if "drag" in forces.parameters:
            total += atmosphere.drag(forces.parameters["drag"], around.pole, position, velocity)
        if "radiation" in forces.parameters:
            total += radiation_pressure(forces.parameters["radiation"], around.sun, position)
        return total + sum_of_extra_forces(forces.extra, around.seconds, position, velocity)

    def refinement(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        tide = forces.terms["tides"] * accelerations.solid_tide(around, position)
        return tide + forces.terms["relativity"] * accelerations.relativity(position, velocity)

    def gradients(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> tuple[Tensor, Tensor]:
        def whole(position: Vector, velocity: Vector) -> Vector:
            small = self.refinement(forces, around, position, velocity)
            small += self.perturbation(forces, around, position, velocity)
            return small + self.central(around, position)

        return automatic_gradients(whole, position, velocity)

    def near_a_surface(self, around: Surroundings, position: Vector) -> Bool[Array, " n"]:
        return jnp.any(self.heights(around, position) < _WATCHED_HEIGHT, (0, 1))

    def heights(self, around: Surroundings, position: Vector) -> Float[Array, "bodies nodes n"]:
        """Return (distance / radius)² for the Earth, out to the re-entry height, and the Moon."""
        above_reentry = atmosphere.height(around.pole, position) - atmosphere.REENTRY_HEIGHT
        earth = (1 + above_reentry / atmosphere.EQUATORIAL_RADIUS) ** 2
        from_moon = position - around.moon
        moon = inner(from_moon, from_moon) / BODIES["moon"].radius_km ** 2
        return jnp.concatenate([earth, moon])
