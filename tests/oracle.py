"""Two-body motion in mpmath, by the textbook route: Lagrange's f and g, and a bracketed root."""

import mpmath
import numpy as np
from mpmath import mpf

mp = mpmath.mp
DIGITS = 90


def _g_functions(s, beta):
    if abs(beta * s * s) < 1:
        return [
            s**n
            * mp.hyper([1], [mpf(n + 1) / 2, mpf(n + 2) / 2], -beta * s * s / 4)
            / mp.factorial(n)
            for n in range(4)
        ]
    k = mp.sqrt(abs(beta))
    g0, g1 = (
        (mp.cos(k * s), mp.sin(k * s) / k) if beta > 0 else (mp.cosh(k * s), mp.sinh(k * s) / k)
    )
    return g0, g1, (1 - g0) / beta, (s - g1) / beta


def _advance(arguments, start=None):
    """Return the state after dt, and the anomaly, for the arguments (state..., dt, mu)."""
    r, v, (dt, mu) = arguments[:3], arguments[3:6], arguments[6:]
    r0, rv = mp.sqrt(mp.fdot(r, r)), mp.fdot(r, v)
    beta = 2 * mu / r0 - mp.fdot(v, v)

    def late(s):
        g = _g_functions(s, beta)
        return r0 * g[1] + rv * g[2] + mu * g[3] - dt, r0 * g[0] + rv * g[1] + mu * g[2], g

    s = start
    if s is None:
        low, s = 0, dt / r0 * mpf("1e-9")
        while late(s)[0] * dt < 0:
            low, s = s, 4 * s
        for _ in range(50):
            middle = (low + s) / 2
            low, s = (middle, s) if late(middle)[0] * dt < 0 else (low, middle)
    for _ in range(30):
        excess, distance, g = late(s)
        if abs(excess) <= mpf(10) ** (25 - DIGITS) * abs(dt):
            break
        s -= excess / distance
    f, lag, f_rate, g_rate = (
        1 - mu * g[2] / r0,
        dt - mu * g[3],
        -mu * g[1] / (r0 * distance),
        1 - mu * g[2] / distance,
    )
    return np.array(
        [a * x + b * y for a, b in ((f, lag), (f_rate, g_rate)) for x, y in zip(r, v, strict=True)]
    ), s


def _exact(state, dt, mu):
    return np.array([mpf(float(x)) for x in (*state, dt, mu)])


@mp.workdps(DIGITS)
def propagate(state, dt, mu):
    return _advance(_exact(state, dt, mu))[0].astype(float)


@mp.workdps(DIGITS)
def noise(state, dt, mu):
    """Return how far one rounding of each input can move the position and the velocity."""
    x, nudge = _exact(state, dt, mu), mpf("1e-30")
    centre, s = _advance(x)
    moves = [
        ((_advance(x * (1 + nudge * unit), s)[0] - centre) / nudge).astype(float)
        for unit in np.eye(8, dtype=int)
    ]
    return (
        np.linalg.norm(np.reshape([*moves, centre.astype(float)], (9, 2, 3)), axis=-1).sum(0)
        * 2.0**-53
    )


@mp.workdps(DIGITS)
def derivatives(state, dt, mu):
    """Return the first (6, 8) and second (6, 8, 8) derivatives with respect to (state..., dt, mu)."""
    x, h = _exact(state, dt, mu), mpf("1e-20")
    (centre, s), steps = _advance(x), np.eye(8, dtype=int) * h
    ahead, behind = (
        np.array([_advance(x + sign * step, s)[0] for step in steps]) for sign in (1, -1)
    )
    second = np.zeros((6, 8, 8))
    for i in range(8):
        for j in range(i + 1):
            both = _advance(x + steps[i] + steps[j], s)[0]
            second[:, i, j] = second[:, j, i] = (
                (both - ahead[i] - ahead[j] + centre) / h**2
            ).astype(float)
    return ((ahead - behind).T / (2 * h)).astype(float), second


@mp.workdps(DIGITS)
def eccentricity_derivative(q, e, dt, mu):
    """Return d(state)/de for an orbit in the reference plane with its periapsis on the x axis."""
    h = mpf("1e-25")
    states = [
        _advance([mpf(q), 0, 0, 0, mp.sqrt(mu * (1 + mpf(e) + step) / q), 0, mpf(dt), mpf(mu)])[0]
        for step in (h, -h)
    ]
    return ((states[0] - states[1]) / (2 * h)).astype(float)
