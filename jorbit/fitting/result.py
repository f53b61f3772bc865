"""What a fit returns, and the verdicts in it."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.conics.elements import Cometary
from jorbit.constants import AU_KM, DAY_S, SPEED_OF_LIGHT
from jorbit.fitting.element_summary import conic_figures, elements_and_slopes
from jorbit.pickles import pickle_as
from jorbit.records.orbits import Orbits
from jorbit.runtime.compilation import is_traced
from jorbit.status import Status

# An orbit is determined if its position and velocity are known to this fraction of the distance and
# the speed.
DETERMINED_FRACTION = 0.1
# A fit is poor if its chi-square is rarer than a normal deviate this large: one in fifty million.
POOR_FIT_SIGMAS = 5.5
# No real body leaves a star or a planet at this many km/s, on a path so straight that its kinetic
# energy is the second number times the potential. Wrong units or a wrong centre give such orbits.
_UNPHYSICAL_SPEED = 1000.0
_UNPHYSICAL_ENERGY = 1e4


@pickle_as("Fit")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A fitted orbit, or a batch of them. Look at `status` before anything else."""

    state: Float[Array, "... 6"]
    epoch: Float[Array, "..."]
    mu: Float[Array, "..."]
    parameters: dict[str, Float[Array, "..."]]
    """The constants of the dynamics that were fitted, by name."""
    full_covariance: Float[Array, "... p p"]
    """The covariance of the state and then `parameters`. NaN if the orbit is not determined."""
    residuals: Float[Array, "... m d"]
    """Observed less computed, in the units of the data; NaN where there is no observation."""
    used: Bool[Array, "... m"]
    outliers: Bool[Array, "... m"]
    chi_square: Float[Array, "..."]
    dof: Int[Array, "..."]
    steps: Int[Array, "..."]
    converged: Bool[Array, "..."]
    good: Bool[Array, "..."]
    determined: Bool[Array, "..."]
    status: Int[Array, "..."]
    """A `Status` that sums up the three verdicts above."""

    @property
    def covariance(self) -> Float[Array, "... 6 6"]:
        """The covariance of the state."""
        return self.full_covariance[..., :6, :6]

    @property
    def elements(self) -> Cometary:
        """The osculating elements at the epoch."""
        return Cometary.from_state(self.state, self.epoch, self.mu)

    @property
    def element_covariance(self) -> Float[Array, "... 6 6"]:
        """The covariance of `elements`, with the share of a fitted mu."""
        mu = jnp.asarray(self.mu)[..., None]
        epoch = jnp.asarray(self.epoch)[..., None]
        points = jnp.concatenate([self.state, mu, epoch], -1)
        _, slopes = elements_and_slopes(points.reshape(-1, 8))
        covariance = self.full_covariance if "mu" in self.parameters else self.covariance
        slopes = slopes.reshape(*points.shape[:-1], 6, 7)[..., : covariance.shape[-1]]
        return slopes @ covariance @ slopes.mT

    @property
    def rms(self) -> Float[Array, "..."]:
        """The root mean square residual, per coordinate, of the observations that were used."""
        xp: Any = self.residuals.__array_namespace__()
        squares = xp.where(self.used[..., None], self.residuals, 0) ** 2
        return xp.sqrt(squares.mean(-1).sum(-1) / self.used.sum(-1))

    def as_row(self, name: str) -> Orbits:
        """Return a single fit as a table of one orbit, with no stated frame, centre or units."""
        return Orbits(
            name=np.array([name]),
            epoch=np.array([self.epoch], float),
            state=np.array([self.state], float),
            mu=np.array([self.mu], float),
            frame="input",
            origin="input",
            dynamics="two-body",
            covariance=np.array([self.covariance], float) if self.determined else None,
            status=np.array([Status(int(self.status)).name.lower()], object),
            length_unit=None,
            time_unit=None,
            dated=False,
        )

    def __repr__(self) -> str:
        kind = type(self).__name__
        if is_traced(self.state) or not isinstance(self.state, jax.Array | np.ndarray):
            return f"<{kind}, being traced>"
        if self.state.ndim > 1:
            counts = collections.Counter(np.asarray(self.status).ravel().tolist()).most_common()
            listed = ", ".join(f"{count:,} {Status(code).name}" for code, count in counts)
            return f"<{kind} of a batch {self.state.shape[:-1]}: {listed}>"
        named = f" of {self.name}" if hasattr(self, "name") else ""
        lines = [
            f"{kind}{named}: {Status(int(self.status)).name}, at the epoch {float(self.epoch):.12g}"
        ]
        if np.isfinite(self.state).all():
            usage = f"{np.sum(self.used)} used, {np.sum(self.outliers)} rejected"
            lines.append(f"  rms {float(self.rms):.3g}; {usage}")
            lines += self._conic_lines()
            lines += [f"  {key:4} {float(x):.6g}" for key, x in self.parameters.items()]
        return "\n".join(lines)

    def _conic_lines(self) -> list[str]:
        """Return the kind of conic, and a line for each element that such a conic has."""
        [figures] = conic_figures([self])
        lines = [f"  {figures['kind'].replace('_', ' ')}"]
        on_a_line = figures["kind"].startswith("rectilinear")
        for key in ("a", "tp") if on_a_line else ("q", "e", "i_deg", "node_deg", "peri_deg", "tp"):
            scale = np.pi / 180 if key.endswith("_deg") else 1
            value = scale * figures["elements"][key]
            sigma = scale * figures["sigmas"][key] if figures["sigmas"] else np.nan
            if np.isfinite(value):
                error = f" ± {sigma:.2g}" if sigma > 0 else ""
                lines.append(f"  {key.removesuffix('_deg'):4} {value:.12g}{error}")
        if on_a_line:
            direction = self.state[:3] / np.linalg.norm(self.state[:3])
            lines.append(f"  along ({', '.join(f'{float(x):.9g}' for x in direction)})")
        return lines


def is_unphysical(
    state: Float[Array, "... 6"], mu: Array, km_per_s: Array | float
) -> Bool[Array, "..."]:
    """Return whether an orbit is too fast to be real. `km_per_s` is its unit of speed, or 0."""
    speed_squared = (state[..., 3:] ** 2).sum(-1)
    escape_squared = 2 * mu / (state[..., :3] ** 2).sum(-1) ** 0.5
    too_fast = speed_squared * km_per_s**2 > _UNPHYSICAL_SPEED**2
    faster_than_light = speed_squared * km_per_s**2 > (SPEED_OF_LIGHT * AU_KM / DAY_S) ** 2
    return faster_than_light | (too_fast & (speed_squared > _UNPHYSICAL_ENERGY * escape_squared))


def status_of(valid: Any, converged: Any, good: Any, determined: Any) -> Int[Array, "..."]:
    """Return the status for the verdicts, which are all JAX's or all NumPy's booleans."""
    xp = converged.__array_namespace__()
    status = xp.where(
        converged, xp.where(good, Status.CONVERGED, Status.POOR_FIT), Status.NOT_CONVERGED
    )
    # A flat valley has no minimum to converge to, so this verdict overrules the others.
    status = xp.where(good & ~determined, Status.UNDETERMINED, status)
    return xp.where(valid, status, Status.INVALID_INPUT).astype("int32")[()]
