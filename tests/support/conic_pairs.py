"""Random pairs of conics, and their least distance by brute force. It shares no code with jorbit."""

import numpy as np
from scipy.spatial.transform import Rotation

KINDS = (
    "asteroids",
    "any conics",
    "thin",
    "coplanar",
    "nearly coplanar",
    "crossing",
    "alike",
    "touching",
)


def _axes(elements: np.ndarray) -> np.ndarray:
    return Rotation.from_euler("ZXZ", elements[:, [3, 2, 4]]).as_matrix()


def states_of(elements: np.ndarray, anomaly: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the states, for mu = 1, of rows of q, e, i, node and argument of periapsis at a true anomaly."""
    q, e = elements.T[:2]
    p, cos, sin = q * (1 + e), np.cos(anomaly) + 0 * q, np.sin(anomaly) + 0 * q
    plane = np.array([[cos, sin] * (p / (1 + e * cos)), [-sin, e + cos] / np.sqrt(p)])
    return np.einsum("nij,kjn->nki", _axes(elements)[..., :2], plane).reshape(-1, 6)


def _random(
    rng: np.random.Generator, n: int, q: np.ndarray, e: np.ndarray, i: np.ndarray
) -> np.ndarray:
    return np.column_stack([q, e, i, rng.uniform(0, 2 * np.pi, (n, 2))])


def pairs(kind: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the elements of n pairs of one of the `KINDS`."""

    def conics() -> np.ndarray:
        shapes = [
            rng.uniform(0, 1, n),
            rng.uniform(0, 0.3, n),
            1 - 10 ** rng.uniform(-4, -1, n),
            np.ones(n),
        ]
        e = np.choose(
            rng.integers(0, 6, n), [*shapes, 1 + 10 ** rng.uniform(-3, 1, n), np.zeros(n)]
        )
        return _random(rng, n, 10 ** rng.uniform(-1, 0.7, n), e, np.arccos(rng.uniform(-1, 1, n)))

    a, b = conics(), conics()
    if kind == "asteroids":
        a = _random(rng, n, rng.uniform(0.1, 1.6, n), rng.uniform(0, 0.9, n), rng.rayleigh(0.2, n))
        b = _random(rng, n, np.full(n, 0.983), np.full(n, 0.0167), np.zeros(n))
    elif kind == "thin":
        a[:, 0], a[:, 1] = 10 ** rng.uniform(-2.5, 0, n), 1 - 10 ** rng.uniform(-3, -0.7, n)
    elif kind in ("coplanar", "nearly coplanar"):
        a[:, 2] = np.pi * rng.integers(0, 2, n)
        b[:, 2] = 0 if kind == "coplanar" else 10 ** rng.uniform(-6, -0.5, n)
    elif kind == "alike":
        b = abs(
            a
            + rng.normal(size=(n, 5)) * 10 ** rng.uniform(-5, -1, (n, 1)) * np.minimum(a[:, :1], 1)
        )
    elif kind in ("crossing", "touching"):
        # Through one point, or within a little of it at nearly the same heading.
        state = states_of(a, rng.uniform(-1.5, 1.5, n))
        small = 10 ** rng.uniform(-5, -1, (n, 1)) if kind == "touching" else 1.0
        speed = np.linalg.norm(state[:, 3:], axis=1, keepdims=True)
        r = state[:, :3] * (1 + (kind == "touching") * small * rng.normal(size=(n, 3)) / 10)
        v = (
            state[:, 3:] * rng.uniform(0.6, 1.3, (n, 1))
            + small * speed * rng.normal(size=(n, 3)) / 2
        )
        h = np.cross(r, v)
        vector = np.cross(v, h) - r / np.linalg.norm(r, axis=1, keepdims=True)
        e, p = np.linalg.norm(vector, axis=1), np.sum(h * h, 1)
        x, z = vector / e[:, None], h / np.sqrt(p)[:, None]
        angles = Rotation.from_matrix(np.stack([x, np.cross(z, x), z], -1)).as_euler("ZXZ")
        b = np.column_stack([p / (1 + e), e, angles[:, [1, 0, 2]]])
    return a, b


def _to_conic(point: np.ndarray, q: np.ndarray, e: np.ndarray) -> np.ndarray:
    """Return the distance from points (3, ...) to a conic in its own frame, by bisection on the true anomaly."""
    x, y, p = point[0], abs(point[1]), q * (1 + e)
    # The nearest point is on the same side of the axis, and is the only foot of a normal there. t
    # is tan(ν/2).
    low, high = np.zeros_like(x), np.arccos(-1 / np.maximum(e, 1)) / 2 + 0 * x
    for _ in range(52):
        t = np.tan(middle := (low + high) / 2)
        scale = p / ((1 + e) + (1 - e) * t * t)
        dx, dy = scale * (1 - t * t) - x, scale * 2 * t - y
        rising = dy * ((1 + e) - (1 - e) * t * t) > dx * 2 * t
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return np.sqrt(dx * dx + dy * dy + point[2] ** 2)


def brute_force(a: np.ndarray, b: np.ndarray, samples: int = 600) -> np.ndarray:
    """Return the least distances, from a dense scan of each conic and a zoom on its four deepest minima."""

    def scan(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        axes, (q, e) = (_axes(b).mT @ _axes(a)).T[..., None, None], a.T[:2, :, None, None]
        limit = np.where(e < 1, 1.02 * np.pi, np.arccos(-1 / np.maximum(e, 1)) * (1 - 1e-7))

        def distance(nu: np.ndarray) -> np.ndarray:
            r = q * (1 + e) / (1 + e * np.cos(nu))
            return _to_conic(
                axes[0] * r * np.cos(nu) + axes[1] * r * np.sin(nu), *b.T[:2, :, None, None]
            )

        # Denser towards the far end, where a thin conic covers much ground in a small angle.
        nu = np.sin(np.linspace(-np.pi / 2, np.pi / 2, samples)) * np.minimum(limit, np.pi)
        nu = np.concatenate([np.where(e < 1, nu[..., -2:-1] - 2 * np.pi, -limit), nu], -1)
        for zoom in range(13):
            d = distance(nu)
            dips = np.where(
                (d[..., 1:-1] <= d[..., :-2]) & (d[..., 1:-1] <= d[..., 2:]), d[..., 1:-1], np.inf
            )
            k = (
                np.argsort(dips, -1)[..., :4]
                if zoom == 0
                else d[..., 1:-1].argmin(-1, keepdims=True)
            )
            low, high = (np.take_along_axis(nu, k + side, -1).reshape(-1, 4, 1) for side in (0, 2))
            nu = low + (high - low) * np.linspace(0, 1, 13)
        return d.min((1, 2))

    parts = np.array_split(np.arange(len(a)), len(a) // 20 + 1)
    return np.concatenate([np.minimum(scan(a[k], b[k]), scan(b[k], a[k])) for k in parts])
