"""What the integrator needs to know of the bodies and forces that move an orbit."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array, ArrayLike, Bool, Float

from jorbit.dynamics.vectors import Tensor, Vector
from jorbit.pickles import pickle_as
from jorbit.records.forces import Force

Traits = TypeVar("Traits")
"""What a system notes of each orbit at its start, such as which body it is itself."""
Surroundings = TypeVar("Surroundings")
"""The places of a system's bodies at the nodes of a step, with the orbits' traits."""


class Forces(NamedTuple):
    """The forces that a caller chose, as a pytree, so that its arrays can be differentiated."""

    parameters: dict[str, Float[Array, " #n"]]
    """The constants that each orbit has of its own, such as A1."""
    law: Callable[[Array], Array] | None
    """How outgassing depends on the distance from the Sun."""
    extra: tuple[Force, ...]
    """The caller's own functions."""
    terms: dict[str, Float[Array, ""]]
    """1 or 0 for each force that can be turned off, such as "asteroids". The switches are numbers
    so that changing one compiles no new program."""


@pickle_as("Control")
class Control(NamedTuple):
    """The error allowed in a step, and how many steps an orbit may take."""

    tolerance: Float[Array, ""]
    steps: Float[Array, ""]
    """The steps that an orbit may take before it has covered any time."""
    steps_per_day: Float[Array, ""]
    """The further steps that an orbit is allowed for each day that it has covered."""


class Scales(NamedTuple):
    """The sizes that are typical of a system, in its own units."""

    mu: float
    """The gravitational parameter of the central body."""
    speed_of_light: float
    day: float
    first_step: tuple[float, float]
    """The least and the most that a first step may be."""
    shortest_step: float
    """Far below what an impact needs, so that only a singular force asks for less."""
    short_span: float
    """Orbits that go no further take a step or two, so their dates matter more than their pace."""
    force_bytes: int = 0
    """The scratch for one orbit's forces in a step, if they need more than point masses do."""


class System(Protocol[Traits, Surroundings]):
    """A central body and all that perturbs the motion about it. It is a pytree.

    A caller's states are relative to the central body. The integrator works in an inertial frame,
    in which that body may move. The acceleration is split in three by cost, since each part is
    found less often than the one before: `central`, `perturbation` and `refinement`.
    """

    @property
    def scales(self) -> Scales:
        """The system's units and typical sizes."""

    @property
    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The first and last times that are loaded."""

    def centre(self, epoch: ArrayLike, elapsed: ArrayLike) -> Float[Array, "6 ..."]:
        """Return the central body's state in the inertial frame."""

    def admit(
        self, forces: Forces, epochs: Float[Array, " #n"], states: Float[Array, "6 n"]
    ) -> tuple[Bool[Array, " n"], Traits]:
        """Return whether each orbit starts inside a body, and the orbits' traits."""

    def surroundings(
        self, traits: Traits, epoch: Array, elapsed: Array, offsets: Float[Array, " nodes"]
    ) -> Surroundings:
        """Return where everything is at the times `epoch + elapsed + offsets`."""

    def centre_at_nodes(self, around: Surroundings) -> Float[Array, "3 nodes 1"]:
        """Return the central body's position in the inertial frame."""

    def central(self, around: Surroundings, position: Vector) -> Vector:
        """Return the large part of the acceleration, which is cheap."""

    def perturbation(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        """Return the acceleration that is in neither `central` nor `refinement`.

        Every force that depends on `forces.parameters`, `law` or `extra` must be here, since
        derivatives in those are taken of this method.
        """

    def refinement(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> Vector:
        """Return the acceleration from forces so faint that a rough path serves to find them."""

    def gradients(
        self, forces: Forces, around: Surroundings, position: Vector, velocity: Vector
    ) -> tuple[Tensor, Tensor]:
        """Return the derivatives of the whole acceleration in the position and the velocity."""

    def near_a_surface(self, around: Surroundings, position: Vector) -> Bool[Array, " n"]:
        """Return whether each path comes so near a body that it might hit within the step."""

    def heights(self, around: Surroundings, position: Vector) -> Float[Array, "bodies nodes n"]:
        """Return the squared distance from each solid body's centre, in units of its radius."""


class Setting(NamedTuple):
    """All that the orbits of a batch share."""

    system: System
    control: Control
    forces: Forces
    """With no parameters, which belong to the batch."""
