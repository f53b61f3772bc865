import erfa
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.tree_util import Partial

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.de440 import ASTEROIDS, BODIES, barycentric_state
from jorbit.dynamics.integrator.collocation import NODES
from jorbit.dynamics.integrator.system import Forces
from jorbit.dynamics.solar_system import chebyshev
from jorbit.dynamics.solar_system import forces as model
from jorbit.dynamics.solar_system.forces import ASTEROID_GM, Surroundings, inverse_square
from jorbit.dynamics.solar_system.gradients import gradients
from jorbit.dynamics.solar_system.system import SolarSystem
from jorbit.frames import to_ecliptic
from jorbit.records.forces import LAWS, TERMS
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT


@pytest.fixture(scope="module")
def vectors():
    """Return the solar system at the nodes of a step of no length."""
    series, now = chebyshev.load(EPOCH, EPOCH), np.zeros(NODES)
    places = series.at(EPOCH, now)[..., None], series.asteroids(EPOCH, now)[..., None]
    return Surroundings(EPOCH + now, *places, 0 * ASTEROID_GM[:, None, None])


def at_each_node(state):
    return jnp.repeat(state.reshape(2, 3, 1, 1), NODES, 2)


def whole(forces, around, state):
    position, velocity = at_each_node(state)
    system = SolarSystem(None)
    small = system.refinement(forces, around, position, velocity)
    small += system.perturbation(forces, around, position, velocity)
    return (small + system.central(around, position))[:, 0, 0]


def acceleration(vectors, state, push=(0.0, 0.0, 0.0), law=inverse_square, terms=()):
    parameters = {f"A{k + 1}": np.array([value]) for k, value in enumerate(push)}
    forces = Forces(parameters, Partial(law), (), {name: float(name in terms) for name in TERMS})
    return np.asarray(jax.jit(whole)(forces, vectors, state))


def test_mpmath_gradient_of_the_potential_near_the_earth(vectors):
    state = barycentric_state("earth", EPOCH) + np.array([4000, 3000, 6000, 0, 0, 0]) * KM
    pole = to_ecliptic(erfa.pmat06(EPOCH, 0.0)[2])
    places = {name: barycentric_state(name, EPOCH)[:3] for name in BODIES}

    def potential(*x):
        total = 0
        for name, body in BODIES.items():
            apart = mpmath.matrix(x) - mpmath.matrix(places[name])
            r = mpmath.norm(apart)
            total += body.gm / r
            if name == "earth":
                shape = mpmath.legendre(2, mpmath.fdot(apart, pole.tolist()) / r)
                total -= body.gm / r * model.EARTH_J2 * (body.radius_km * KM / r) ** 2 * shape
        return total

    with mpmath.workdps(40):
        expected = [
            float(mpmath.diff(potential, state[:3].tolist(), order))
            for order in np.eye(3, dtype=int).tolist()
        ]
    # The bulge is a thousandth of the whole.
    np.testing.assert_allclose(acceleration(vectors, state), expected, rtol=1e-8)


def test_relativity_weakens_the_pull_on_a_circular_orbit_by_three_mu_over_rc2(vectors):
    r, sun = 0.05, barycentric_state("sun", EPOCH)
    state = sun + np.array([r, 0, 0, 0, np.sqrt(GM_SUN / r), 0])
    apart = np.array([barycentric_state(name, EPOCH)[:3] for name in BODIES]) - state[:3]
    newton = (
        np.array([body.gm for body in BODIES.values()]) / np.linalg.norm(apart, axis=1) ** 3 @ apart
    )
    excess = (acceleration(vectors, state) - newton) / (GM_SUN**2 / r**3 / SPEED_OF_LIGHT**2)
    np.testing.assert_allclose(excess, [3, 0, 0], atol=1e-6)


@pytest.mark.parametrize("law", [inverse_square, LAWS["water-ice"]])
def test_nongravitational_axes(vectors, law):
    r, h = MAIN_BELT[:3], np.cross(MAIN_BELT[:3], MAIN_BELT[3:])
    axes = np.array([axis / np.linalg.norm(axis) for axis in (r, np.cross(h, r), h)])
    state, push = MAIN_BELT + barycentric_state("sun", EPOCH), np.array([1e-6, 2e-6, -3e-6])
    added = acceleration(vectors, state, push, law) - acceleration(vectors, state, law=law)
    np.testing.assert_allclose(axes @ added, push * law(np.linalg.norm(r)), rtol=1e-10)
    assert law(1.0) == pytest.approx(1, abs=1e-8)


@jax.jit
def both_gradients(around, state):
    """Return the derivatives in the state as they are written out, and as JAX finds them."""
    pushes = {"A1": np.array([1e-9]), "A2": np.array([2e-9]), "A3": np.array([-3e-9])}
    # Without the term "relativity", the Sun's is the only one.
    forces = Forces(pushes, Partial(inverse_square), (), {"asteroids": 1.0, "relativity": 0.0})
    around = around._replace(asteroid_gm=ASTEROID_GM[:, None, None])
    automatic = jax.jacfwd(lambda state: whole(forces, around, state))(state)
    written = [tensor[:, :, 0, 0] for tensor in gradients(forces, around, *at_each_node(state))]
    return written, automatic.reshape(3, 2, 3).transpose(1, 2, 0)


@pytest.mark.parametrize(
    ("body", "km"), [("sun", 1e6), ("sun", 2e8), ("earth", 4000), ("ceres", 150)]
)
def test_the_written_gradients_are_those_of_the_acceleration(vectors, body, km):
    centre = (
        vectors.asteroids[0, :, 0, 0] if body == "ceres" else barycentric_state(body, EPOCH)[:3]
    )
    state = np.append(centre + np.array([1, -0.7, 1.5]) * km * KM, [0.01, 0.02, -0.005])
    for written, automatic in zip(*both_gradients(vectors, state), strict=True):
        np.testing.assert_allclose(
            written.reshape(3, 3), automatic, rtol=0, atol=1e-11 * abs(automatic).max()
        )


def test_the_asteroids_masses_are_jpls(shared):
    listed = np.loadtxt(shared / "data/series/gm_sb441_n16.csv", delimiter=",", skiprows=1)
    assert dict(listed[:, :2].tolist()) == ASTEROIDS
