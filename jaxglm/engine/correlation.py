"""Correlation as a function of distance, and the small blocks of rows that it ties together.

Every structure gives a block of rows their distribution given a few rows of context, so the
likelihood is a sum over blocks. A kernel's parameters u are free within a box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxglm._checks import check_memory
from jaxglm._pytree import record, static
from jaxglm.engine.namespace import xp
from jaxglm.errors import InputError

#: The most rows in one dense block.
MOST_ROWS = 5000
#: The distance of a row from itself, which a nugget tells from that of two rows in one place.
ITSELF = -1.0


class Blocks(NamedTuple):
    """Blocks of one size. The first `context` rows of each belong to other blocks.

    Attributes
    ----------
    rows : (B, size) int array
    pattern : (B,) int array
        Which of the (P, size, size) `distances` a block has.
    """

    rows: np.ndarray
    context: int
    pattern: np.ndarray
    distances: np.ndarray


class Kernel:
    """A record whose methods get rows that are sorted by group, and along a `line` by time."""

    #: The u at which the rows are independent, if that lies on the edge of the box.
    independent: Any = None
    #: Whether the rows make series in time.
    line: bool = False

    @property
    def names(self) -> list[str]:
        raise NotImplementedError

    def at(self, u: Any, distance: Any) -> Any:
        """The row function."""
        raise NotImplementedError

    def values(self, u: Any) -> list[Any]:
        """The parameters that users see, from a sequence of those of the search."""
        raise NotImplementedError

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        raise NotImplementedError

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def grid(self) -> list[np.ndarray]:
        """For each parameter, the values to scan."""
        raise NotImplementedError

    def blocks(self, places: np.ndarray, rank: np.ndarray) -> Iterator[Blocks]:
        """`rank` is each row's position in its group."""
        raise NotImplementedError

    def extended(self, columns: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The rows that `blocks` refers to."""
        return columns


@record
class Autoregression(Kernel):
    """u holds the inverse tanh of the partial autocorrelations. Lags are below 2 ** `bits`."""

    order: int = static()
    bits: int = static()

    line = True

    @property
    def names(self) -> list[str]:
        return [f"phi{k + 1}" for k in range(self.order)] if self.order > 1 else ["phi"]

    def at(self, u: Any, distance: Any) -> Any:
        phi, known = self._levinson(u)
        # The companion matrix moves `order` successive autocorrelations on by one lag.
        state, lag = jnp.stack(known[:-1]), jnp.maximum(distance, 0)
        power = jnp.concatenate([jnp.eye(self.order)[1:], jnp.stack(phi[::-1])[None]])
        for _ in range(self.bits):
            half = jnp.floor(lag / 2)
            state, power, lag = jnp.where(lag > 2 * half, power @ state, state), power @ power, half
        return state[0]

    def values(self, u: Any) -> list[Any]:
        return self._levinson(u)[0]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        phi, partial = np.asarray(values), []
        while len(phi):
            partial.append(last := phi[-1])
            phi = (phi[:-1] + last * phi[-2::-1]) / (1 - last**2)
        return np.arctanh(partial[::-1])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.order, -7.0), np.full(self.order, 7.0)

    def grid(self) -> list[np.ndarray]:
        fine, coarse = np.sinh(np.linspace(-2.4, 2.4, 25)), np.linspace(-1.5, 1.5, 5)
        return [fine, coarse, *[np.zeros(1)] * self.order][: self.order]

    def blocks(self, places: np.ndarray, rank: np.ndarray) -> Iterator[Blocks]:
        return _series_blocks(places[:, 0], rank, self.order)

    def _levinson(self, u: Any) -> tuple[list[Any], list[Any]]:
        """The coefficients, and the autocorrelations up to the lag `order`."""
        phi: list[Any] = []
        known = [xp.ones_like(u[0])]
        for partial in map(xp.tanh, u):
            phi = [*(a - partial * b for a, b in zip(phi, phi[::-1], strict=True)), partial]
            known.append(sum(a * b for a, b in zip(phi, known[::-1], strict=True)))
        return phi, known


@record
class Equal(Kernel):
    """One correlation in groups of up to `most` rows. u is the log ratio of its two eigenvalues.

    A row's context is the mean of the j rows before it. That has the "distance" 1 / j from itself.
    """

    most: Any

    names: ClassVar[list[str]] = ["rho"]

    def at(self, u: Any, distance: Any) -> Any:
        (rho,) = self.values(u)
        return rho + (1 - rho) * distance

    def values(self, u: Any) -> list[Any]:
        return [xp.expm1(u[0]) / (xp.expm1(u[0]) + self.most)]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(self.most * values / (1 - values))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([-12.0]), np.log([self.most * 1e8])

    def grid(self) -> list[np.ndarray]:
        return [np.linspace(-3, np.log(self.most * 1e6), 32)]

    def blocks(self, places: np.ndarray, rank: np.ndarray) -> Iterator[Blocks]:
        first, later = np.flatnonzero(rank == 0), np.flatnonzero(rank)
        yield Blocks(first[:, None], 0, np.zeros_like(first), np.ones((1, 1, 1)))
        if len(later):
            distances = np.tile(np.eye(2), (rank.max(), 1, 1))
            distances[:, 0, 0] /= np.arange(1, rank.max() + 1)
            rows = np.column_stack([len(rank) + later - 1, later])
            yield Blocks(rows, 1, rank[later] - 1, distances)

    def extended(self, columns: np.ndarray, rank: np.ndarray) -> np.ndarray:
        sums = pd.DataFrame(columns).groupby(np.cumsum(rank == 0)).cumsum().to_numpy()
        return np.vstack([columns, sums / (rank[:, None] + 1)])


@record
class Decay(Kernel):
    """Correlation that fades over distances from `near` to `far`. u is log range, then the nugget.

    Along a `line` the exponential kind needs only the row before as its context.
    """

    near: Any
    far: Any
    kind: str = static(default="exponential")
    nugget: bool = static(default=False)
    line: bool = static(default=False)

    @property
    def names(self) -> list[str]:
        return ["range", "nugget"][: 1 + self.nugget]

    @property
    def independent(self) -> np.ndarray:
        return self.bounds()[0]

    def at(self, u: Any, distance: Any) -> Any:
        d = jnp.maximum(distance, 0) * jnp.exp(-u[0])
        if self.kind == "spherical":
            value = jnp.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0)
        else:
            value = jnp.exp(-d if self.kind == "exponential" else -(d**2))
        return jnp.where(distance == ITSELF, 1, value * (1 - u[1]) if self.nugget else value)

    def values(self, u: Any) -> list[Any]:
        return [xp.exp(u[0]), *u[1:]]

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.append(np.log(values[0]), values[1:])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        ends = np.array([np.log([self.near / 30, self.far * 1e3]), [0, 1]])[: 1 + self.nugget]
        return ends[:, 0], ends[:, 1]

    def grid(self) -> list[np.ndarray]:
        # The spherical likelihood has a kink in its curvature at each distance, and many maxima.
        count = 48 if self.kind == "spherical" else 16
        ranges = np.linspace(np.log(self.near / 2), np.log(self.far * 4), count)
        return [ranges, np.array([0.0, 0.05, 0.3, 0.7])][: 1 + self.nugget]

    def blocks(self, places: np.ndarray, rank: np.ndarray) -> Iterator[Blocks]:
        if self.line:
            return _series_blocks(places[:, 0], rank, 1)
        return iter([Blocks(np.arange(len(rank))[None], 0, np.zeros(1, int), apart(places[None]))])


@dataclass(frozen=True)
class Places:
    """A kernel, and the (n, d) times or coordinates that it applies to. Indexing takes rows."""

    kernel: Kernel
    coordinates: np.ndarray

    def __getitem__(self, rows: Any) -> "Places":
        return Places(self.kernel, self.coordinates[rows])


def apart(places: np.ndarray) -> np.ndarray:
    """The (P, m, m) distances within each of P sets of m points."""
    distances = np.sqrt(sum((x[:, None] - x[..., None]) ** 2 for x in np.moveaxis(places, 2, 0)))
    distances[:, *np.diag_indices(places.shape[1])] = ITSELF
    return distances


def check_block(rows: int, what: str, way_out: str) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{what} has {rows:,} rows, but the limit is {MOST_ROWS:,}: time grows with the cube "
            f"of that number, and memory with its square. {way_out}"
        )
    check_memory(what, 160 * rows**2, way_out)


def _series_blocks(time: np.ndarray, rank: np.ndarray, order: int) -> Iterator[Blocks]:
    """A block starts after `order` successive times, which screen off all earlier ones."""
    rows = np.arange(len(time))
    screened = rank >= order
    if order > 1:
        screened &= time[np.maximum(rows - 1, 0)] - time[np.maximum(rows - order, 0)] == order - 1
    starts = np.flatnonzero(screened | (rank == 0))
    context = order * screened[starts]
    sizes = np.diff(starts, append=len(time)) + context
    if sizes.max() > 100:
        what = f"A stretch without {order} successive times"
        check_block(sizes.max(), what, "Use order=1, which takes any gaps.")
    for key in pd.unique(2 * sizes + (context > 0)):
        size, known = key // 2, order * (key % 2)
        members = (starts - context)[(sizes == size) & (context == known), None] + np.arange(size)
        pattern = np.zeros(len(members), int)
        for gaps in np.diff(time[members]).T:
            pattern = pd.factorize(pattern * len(pattern) + pd.factorize(gaps)[0])[0]
        example = np.empty(pattern.max() + 1, int)
        example[pattern] = np.arange(len(pattern))
        yield Blocks(members, int(known), pattern, apart(time[members[example], None]))
