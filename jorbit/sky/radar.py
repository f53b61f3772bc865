"""Radar: the round-trip delay and the Doppler shift of an echo, at its time of reception.

Light travels straight in the barycentric frame. Positions are counted from where the Sun is at the
reception, and times are days from then.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jorbit import de440
from jorbit.constants import DAY_S, GM_SUN, SPEED_OF_LIGHT
from jorbit.pickles import pickle_as
from jorbit.records.observations import Radar
from jorbit.sky.observers import Observer, locate

# The transmitter's path is a polynomial over the longest round trip, that to Saturn. It is good to
# a centimetre.
_LONGEST_TRIP = 0.11  # days
_DEGREE = 7
_MEAN_CLOCK_LAG = 1.48082686741e-8  # the IAU's L_C, which the definition of TDB takes out
_GM_EARTH = de440.BODIES["earth"].gm
_ITERATIONS = 3  # of a light time; each gains the four digits of c/v
# An echo from the surface comes early by the round trip over an unknown radius. This is that of 3
# km, in seconds.
_SURFACE_SIGMA = 2e-5

Vector = Float[Array, "3"]


@pickle_as("Echoes")
class Echoes(NamedTuple):
    """What each delay or Doppler shift depends on, besides the body."""

    receiver: Observer
    transmitter: Float[np.ndarray, "*n terms 6"]
    """Its heliocentric state, in falling powers of 1 + 2t/_LONGEST_TRIP."""
    earth: Float[np.ndarray, "*n 6"]
    """Its heliocentric state at the reception."""
    doppler: Bool[np.ndarray, "*n"]
    """Whether the value is a Doppler shift, and not a delay."""
    frequency: Float[np.ndarray, "*n"]
    """The frequency sent, in Hz; zero for a delay."""
    value: Float[np.ndarray, "*n"]


def echoes(radar: Radar) -> Echoes:
    """Place the stations of a table of radar astrometry."""
    receiver = locate(radar.receiver, radar.jd_utc)
    before = _LONGEST_TRIP / 2 * (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1)))
    sender = locate(radar.transmitter[:, None], radar.jd_utc[:, None] - before)
    # The nodes are taken at the dates as rounded, since that is where the Earth was placed.
    elapsed = np.asarray(sender.jd_tdb) - np.asarray(receiver.jd_tdb)[:, None]
    nodes = 1 + 2 * elapsed / _LONGEST_TRIP
    states = np.concatenate([sender.position, sender.velocity], -1)
    path = np.linalg.solve(nodes[..., None] ** np.arange(_DEGREE, -1, -1), states)
    sun = de440.barycentric_state("sun", receiver.jd_tdb)
    earth = de440.barycentric_state("earth", receiver.jd_tdb) - sun
    frequency = np.where(radar.doppler, radar.frequency, 0.0)
    return Echoes(receiver, path, earth, radar.doppler, frequency, radar.value)


def echo_sigma(radar: Radar) -> Float[np.ndarray, " n"]:
    """Return the sigma of each row as a measurement of the centre of mass."""
    return np.hypot(radar.sigma, _SURFACE_SIGMA * (radar.surface & ~radar.doppler))


def _length(vector: Vector) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))


def _light_time(start: Vector, end: Vector) -> Array:
    """Return the days that light takes, with the Sun's Shapiro delay."""
    distance = _length(end - start)
    around = _length(start) + _length(end)
    shapiro = 2 * GM_SUN / SPEED_OF_LIGHT**2 * jnp.log((around + distance) / (around - distance))
    return (distance + shapiro) / SPEED_OF_LIGHT


def _doppler_shift(start: Float[Array, "6"], end: Float[Array, "6"]) -> Array:
    """Return the frequency received at `end` over that sent from `start`, less 1."""
    along = (end - start)[:3] / _length((end - start)[:3])
    return jnp.sum(along * (start - end)[3:]) / (SPEED_OF_LIGHT - jnp.sum(along * start[3:]))


def _clock_rate(station: Float[Array, "6"]) -> Array:
    """Return the rate of a station's clock against TDB, less 1."""
    potential = GM_SUN / _length(station[:3])
    kinetic = jnp.sum(station[3:] ** 2) / 2
    return _MEAN_CLOCK_LAG - (potential + kinetic) / SPEED_OF_LIGHT**2


def predicted_echo(state: Float[Array, "6"], echo: Echoes) -> Float[Array, ""]:
    """Return one delay in seconds, or one Doppler shift in Hz.

    `state` is the body's, heliocentric, at the time of reception.
    """
    r = state[:3]
    v = state[3:]
    from_earth = r - echo.earth[:3]
    solar = -GM_SUN / _length(r) ** 3
    acceleration = solar * r - _GM_EARTH / _length(from_earth) ** 3 * from_earth
    jerk = solar * (v - 3 * jnp.sum(r * v) / jnp.sum(r * r) * r)
    sun_velocity = echo.receiver.sun_velocity

    def barycentric(heliocentric: Array, t: Array | float) -> Array:
        return heliocentric + jnp.concatenate([sun_velocity * t, sun_velocity])

    def body(t: Array) -> Array:
        position = r + t * (v + t / 2 * (acceleration + t / 3 * jerk))
        return barycentric(jnp.concatenate([position, v + t * (acceleration + t / 2 * jerk)]), t)

    def transmitter(t: Array) -> Array:
        powers = jnp.stack([(1 + 2 * t / _LONGEST_TRIP) ** k for k in range(_DEGREE, -1, -1)])
        return barycentric(jnp.sum(powers[:, None] * echo.transmitter, 0), t)

    received = barycentric(jnp.concatenate([echo.receiver.position, echo.receiver.velocity]), 0.0)
    down = _light_time(r, received[:3])
    for _ in range(_ITERATIONS):
        down = _light_time(body(-down)[:3], received[:3])
    bounced = body(-down)
    up = down
    for _ in range(_ITERATIONS):
        up = _light_time(transmitter(-down - up)[:3], bounced[:3])
    sent = transmitter(-down - up)

    shift_up = _doppler_shift(sent, bounced)
    shift_down = _doppler_shift(bounced, received)
    round_trip = shift_up + shift_down + shift_up * shift_down
    shift = echo.frequency * (round_trip + _clock_rate(sent) - _clock_rate(received))
    # Clocks that agree on the Earth do not in the barycentric frame: the one that is ahead along
    # its path lags.
    earth = barycentric(jnp.asarray(echo.earth), 0.0)
    apart = received[:3] - sent[:3] - earth[3:] * (down + up)
    delay = (down + up) * (1 + _clock_rate(earth)) - jnp.sum(earth[3:] * apart) / SPEED_OF_LIGHT**2
    return jnp.where(echo.doppler, shift, delay * DAY_S)
