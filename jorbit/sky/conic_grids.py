"""A large grid of two-body orbits and times, from its states to its columns in one program.

Each orbit goes with a strip of its times. That is four times as fast as lone pairs, since the times
fill the vector registers, but it is another program to compile.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit import de440
from jorbit.conics.propagation import advance, final_components
from jorbit.records.orbits import Orbits
from jorbit.runtime.compilation import isolated
from jorbit.runtime.programs import stored
from jorbit.sky.appearance import Columns, appearance
from jorbit.sky.arithmetic import Components
from jorbit.sky.observers import Observer
from jorbit.sky.pair_batching import Index, brighter_as_comet, over_pairs, viewpoints

# The times in a strip. A long one shares more of the work on its orbit, and serves grids of so many
# times that padding the last strip wastes little.
SHORT_STRIP = 8
_LONG_STRIP = 32
_MANY_TIMES = 8 * _LONG_STRIP


class _Rows(NamedTuple):
    """What the program needs of each orbit."""

    state: Float[np.ndarray, "n 6"]
    epoch: Float[np.ndarray, " n"]
    mu: Float[np.ndarray, " n"]
    absolute_magnitude: Float[np.ndarray, " n"]
    slope: Float[np.ndarray, " n"]


class _Times(NamedTuple):
    """What the program needs of each pair's time."""

    jd_tdb: Float[Array, " pairs"]
    seen_from: Components
    centre: Components | None
    """The heliocentric state of the orbits' origin, or None if that is the Sun."""


@functools.partial(stored, static=("names",), serial=True)
def _strips(rows: _Rows, times: _Times, *, names: tuple[str, ...]) -> dict[str, Array]:
    """Return the named columns, given one row for each strip. The compiler drops all other work."""
    strip = len(times.jd_tdb) // len(rows.epoch)
    start = rows.state[:, None]
    mu = rows.mu[:, None]
    dt = times.jd_tdb.reshape(-1, strip) - rows.epoch[:, None]
    moved = isolated(final_components, start, mu, *advance(start, dt, mu))
    state = [component.ravel() for component in moved]
    if times.centre is not None:
        state = [own + centre for own, centre in zip(state, times.centre, strict=True)]
    h = jnp.repeat(rows.absolute_magnitude, strip)
    g = jnp.repeat(rows.slope, strip)
    columns = appearance(state, times.seen_from, h, g)
    return {name: columns[name] for name in names}


class ConicGrid(NamedTuple):
    """Orbits and an observer. It has copies of the table's arrays, which their owner may change."""

    rows: _Rows
    comet_law: Float[np.ndarray, "n 2"] | None
    centre: Float[np.ndarray, "m 6"] | None
    observer: Observer
    device: object
    """JAX's default device when the grid was made."""

    @classmethod
    def of(cls, orbits: Orbits, observer: Observer) -> Self:
        """Return the grid of every orbit at each of the observer's times."""

        def copied(column: np.ndarray | None) -> np.ndarray:
            return np.full(len(orbits), np.nan) if column is None else np.array(column, float)

        rows = _Rows(*(copied(getattr(orbits, name)) for name in _Rows._fields))
        law = None if orbits.comet_magnitude is None else copied(orbits.comet_magnitude)
        jd_tdb = np.asarray(observer.jd_tdb)
        centre = None if orbits.origin == "sun" else de440.body_state(orbits.origin, jd_tdb)
        return cls(rows, law, centre, observer, jax.config.jax_default_device)

    def _times(self, indices: Index) -> _Times:
        jd_tdb = np.asarray(self.observer.jd_tdb)[indices]
        centre = None if self.centre is None else [column[indices] for column in self.centre.T]
        return jax.device_put(_Times(jd_tdb, viewpoints(self.observer, indices), centre))

    def columns(self, names: tuple[str, ...]) -> Columns:
        """Return some columns of `appearance`."""
        n = len(self.rows.state)
        m = len(self.observer.jd_tdb)
        strip = _LONG_STRIP if m >= _MANY_TIMES else SHORT_STRIP
        padded = m + -m % strip  # the pairs are numbered orbit by orbit, in whole strips
        has_comets = "magnitude" in names and self.comet_law is not None
        needed = (*names, "distance", "sun_distance") if has_comets else names

        # As a rule every call starts at the first time, and so has the same layout.
        @functools.lru_cache(1)
        def layout(first_time: int, size: int) -> tuple[Index, _Times]:
            rows, times = np.divmod(np.arange(first_time, first_time + size), padded)
            return rows[::strip], self._times(np.minimum(times, m - 1))

        def seen(pairs: Index) -> Columns:
            first_row, first_time = divmod(int(pairs[0]), padded)
            rows, times = layout(first_time, len(pairs))
            rows = np.minimum(first_row + rows, n - 1)
            chosen = _Rows(*(column.take(rows, axis=0) for column in self.rows))
            found = jax.tree.map(np.asarray, _strips(chosen, times, names=needed))
            if has_comets:
                assert self.comet_law is not None
                law = self.comet_law[rows.repeat(strip)]
                found["magnitude"] = brighter_as_comet(found, law)
            return {name: found[name] for name in names}

        with jax.default_device(self.device):
            table = over_pairs(seen, n * padded, padded)
        return {name: column.reshape(n, padded)[:, :m] for name, column in table.items()}
