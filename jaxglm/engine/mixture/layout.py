"""The parameters of a mixture, and where each stands in the vector θ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxglm.engine.censored import Censoring
from jaxglm.engine.design import dot
from jaxglm.engine.namespace import xp
from jaxglm.errors import InputError
from jaxglm.families.base import Family


class Parameters(NamedTuple):
    """The parameters of a mixture with K components. A shared one is repeated.

    Attributes
    ----------
    coef : (p, K) array
    dispersion, alpha : (K,) array or None
        None unless the family leaves that parameter to be estimated.
    proportions : (K,) array
        The membership probabilities, averaged over the rows or groups.
    membership : (q, K) array
        Coefficients of the log odds of each component against component 0.
    """

    coef: Any
    dispersion: Any = None
    alpha: Any = None
    proportions: Any = None
    membership: Any = None


def flatten(params: Parameters) -> Any:
    """All entries in one vector, in the order of `MixtureSolution.cov`. Axes in front are kept."""
    leaves = [leaf.reshape(*params.coef.shape[:-2], -1) for leaf in params if leaf is not None]
    return xp.concatenate(leaves, axis=-1)


def unflatten(flat: Array, like: Parameters) -> Parameters:
    leaves, structure = jax.tree.flatten(like)
    parts = xp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, [a.reshape(b.shape) for a, b in zip(parts, leaves, strict=True)]
    )


def spread_of(family: Family) -> str | None:
    """The name of the parameter beside the mean that a family leaves to be estimated."""
    if not family.has_likelihood:
        raise family._no_distribution()
    names = {p.name for p in family.estimated} | (
        {"dispersion"} if family.dispersion is None else set()
    )
    if other := sorted(names - {"dispersion", "alpha"}):
        raise InputError(
            f"A mixture cannot estimate the {other[0]} of {family.name}. Give the family a value "
            "for it, and compare a few values by the log-likelihood."
        )
    return next(iter(names), None)


@dataclass(frozen=True)
class Layout:
    """The shape of a mixture. Each layout has its own compiled programs.

    A component has d local parameters: p coefficients with the varying ones first, its spread
    (log φ or α) if there is one, and q membership coefficients. θ lists each distinct one once,
    and omits the membership coefficients of component 0, which are 0. The methods accept more axes
    in front of those that they name.
    """

    components: int
    varying: tuple[bool, ...]
    spread: str | None
    shared_spread: bool
    membership_columns: int
    censoring: Censoring
    #: Without weights, whatever depends on the spread alone is worked out once for all rows.
    weighted: bool = True
    #: The caller's lower bound on the dispersions. A maximum that rests on it is an estimate.
    least_dispersion: float = 0.0

    @property
    def p(self) -> int:
        return len(self.varying)

    @property
    def n_spread(self) -> int:
        return int(self.spread is not None)

    @property
    def column_order(self) -> np.ndarray:
        """The design's columns with the varying ones first."""
        return np.argsort(np.logical_not(self.varying), kind="stable")

    @cached_property
    def expansion(self) -> np.ndarray:
        """The (K, d, P) array of zeros and ones that takes θ to the local parameters."""
        each = np.eye(self.components, dtype=bool)
        common = np.ones((self.components, 1), bool)
        owners = [each if self.varying[j] else common for j in self.column_order]
        owners += [common if self.shared_spread else each] * self.n_spread
        owners += [each[:, 1:]] * self.membership_columns
        slots = np.eye(len(owners), dtype=bool)
        return np.concatenate(
            [o[:, None] & slots[j, :, None] for j, o in enumerate(owners)], axis=2
        )

    @property
    def slots(self) -> np.ndarray:
        """For each entry of θ, which of the d local parameters it is."""
        return self.expansion.any(axis=0).argmax(axis=0)

    @cached_property
    def _sources(self) -> tuple[Any, Any]:
        return self.expansion.any(axis=2), self.expansion.argmax(axis=2).astype(np.int32)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Coefficients (K, p), spreads (K, 0 or 1) and membership coefficients (K, q)."""
        local = xp.where(self._sources[0], theta[..., self._sources[1]], 0)
        p, end = self.p, self.p + self.n_spread
        return local[..., :p], local[..., p:end], local[..., end:]

    def join(self, local: Array) -> Array:
        """θ from local parameters. Those that are shared are averaged."""
        return self.gradient(local) / self.expansion.sum(axis=(0, 1)).astype(local.dtype)

    def gradient(self, local: Array) -> Array:
        """A gradient in θ from one in the local parameters, (K, d)."""
        matrix = self.expansion.reshape(-1, self.expansion.shape[2]).astype(local.dtype)
        return dot(local.reshape(*local.shape[:-2], -1), matrix)

    def hessian(self, blocks: Array, between: Array | None = None, first: int = 0) -> Array:
        """A Hessian in θ from each component's own, (K, m, m), plus a (Km, Km) matrix.

        These are in the m local parameters from `first` on.
        """
        own = self.expansion[:, first : first + blocks.shape[-1]].astype(blocks.dtype)
        matrix = own.reshape(-1, own.shape[2])
        half = dot(blocks, own).reshape(*blocks.shape[:-3], *matrix.shape)
        return dot(matrix.T, half if between is None else half + dot(between, matrix))
