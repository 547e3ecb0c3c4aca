"""Fit and refit a mixture of NumPy arrays: which starts run, and where."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxglm._compile import FEW_ROWS, suits_host
from jaxglm._devices import map_devices, whole_rounds
from jaxglm._modes import is_hosting
from jaxglm._pytree import record, replace
from jaxglm._runtime import progress
from jaxglm.engine.mixture import starts as kinds
from jaxglm.engine.mixture.finish import finish
from jaxglm.engine.mixture.layout import Layout, Parameters, unflatten
from jaxglm.engine.mixture.likelihood import Observations
from jaxglm.engine.mixture.mcem import Schedule
from jaxglm.engine.mixture.problem import Problem, prepare
from jaxglm.engine.mixture.search import Method, best_of, conclude, search
from jaxglm.engine.namespace import hosting
from jaxglm.engine.newton import Box, Evaluation
from jaxglm.engine.padding import pad
from jaxglm.engine.roots import interior_root
from jaxglm.engine.rowwise import as_arrays, fetch
from jaxglm.engine.status import Status
from jaxglm.families import Family

#: The default number of starts, and the size of a batch: any number of them shares one program.
STARTS = 20
#: On NumPy the starts of a batch are in memory together: at most so many of their cells' scores.
_HOST_ROOM = 2**21


@dataclass(frozen=True)
class Sample:
    """Everything that determines a mixture's estimate, as unpadded NumPy arrays.

    `X` is (n, p), and `membership` (n, q) or None for constant proportions.
    """

    X: np.ndarray
    membership: np.ndarray | None
    rows: Observations
    family: Family
    layout: Layout

    def padded(self) -> tuple[np.ndarray, np.ndarray | None, Observations]:
        """The designs and rows, padded with rows of no copies."""
        X, membership, rows = jax.tree.map(pad, (self.X, self.membership, self.rows))
        return X, membership, replace(rows, copies=pad(self.rows.copies, 0.0))

    def prepared(self, padded: bool) -> Problem:
        arrays = self.padded() if padded else (self.X, self.membership, self.rows)
        return fetch(prepare(*arrays, as_arrays(self.family), self.layout))

    @cached_property
    def problem(self) -> Problem:
        """For refits. Rows are padded only if a compiled program will see them."""
        return self.prepared(len(self.X) > FEW_ROWS)


def solve(
    sample: Sample,
    method: Method,
    count: int,
    seed: int | None,
    given: Sequence[Parameters | np.ndarray] = (),
) -> Any:
    """Search from `count` generated starts, and from given parameters or (n, K) posteriors.

    Returns a `MixtureSolution` with NumPy leaves.
    """
    on_host = method.name != "mcem" and suits_host(len(sample.X), FEW_ROWS)
    with hosting() if on_host else nullcontext():
        return _solve(sample, sample.prepared(not on_host), method, count, seed, given)


def _solve(
    sample: Sample, problem: Problem, method: Method, count: int, seed: Any, given: Sequence[Any]
) -> Any:
    layout, rows = sample.layout, len(problem.residuals)
    generated = min(count, 1) if layout.components == 1 else count
    starts = new_starts(layout, len(given) + generated, seed, first=len(given))
    guesses, nothing = {}, np.zeros((layout.components, rows))
    for k, start in enumerate(given):
        if isinstance(start, Parameters):
            starts.kind[k], starts.theta[k] = kinds.GIVEN, _theta(problem, start)
        else:
            starts.kind[k], guesses[k] = kinds.GUESS, _filled(start, rows).T

    # A batch has room for one posterior, which is as large as the data.
    cuts = sorted({0, len(starts.kind), *guesses})
    found, room, settings = [], whole_rounds(STARTS), method[:3]
    if is_hosting():
        room = min(max(_HOST_ROOM // (rows * layout.expansion[..., 0].size), 1), room)
    with progress(len(starts.kind), "mixture", "starts") as advance:
        for first, last in pairwise(cuts):
            own = replace(problem, guess=guesses.get(first, nothing))
            for k in range(first, last, room):
                size = min(room, last - k)
                batch = jax.tree.map(
                    lambda a, k=k, size=size: _filled(a[k : k + size], room), starts
                )
                result = fetch(map_devices(_search, settings, (own, method.schedule), batch))
                found.append(jax.tree.map(lambda a, size=size: a[:size], result))
                advance(size)
    run, end, outcomes = best_of(*jax.tree.map(lambda *parts: np.concatenate(parts), *found))
    solution = fetch(conclude(problem, run, end))
    return replace(solution, starts=outcomes, posterior=solution.posterior[: len(sample.X)])


def new_starts(layout: Layout, count: int, seed: int | None, first: int = 0) -> kinds.Start:
    """`count` starts: at position `first` the Gauss-Hermite one, and else random ones.

    More starts from the same seed include the fewer.
    """
    shape = kinds.uniform_shape(layout)
    numbers = np.random.default_rng(seed).random((count, shape[0] * shape[1] + 2))
    return kinds.Start(
        np.where(np.arange(count) == first, kinds.GAUSS_HERMITE, kinds.RANDOM),
        np.zeros((count, len(layout.slots))),
        numbers[:, 2:].reshape(count, *shape),
        (numbers[:, :2] * 2**32).astype(np.uint32),
    )


def refit(
    sample: Sample, copies: np.ndarray, start: Parameters, repeats: np.ndarray | None = None
) -> tuple[Parameters, Parameters, Status]:
    """The maximum next to `start` for other rows, its last step, and the status. Labels stay.

    Parameters
    ----------
    copies : (n,) array
        The new `Observations.copies`. Those of a row in a group belong to that one group.
    repeats : (n,) array, optional
        How often each row's whole group is drawn, each time as a unit of its own.
    """
    problem, size = sample.problem, len(sample.problem.residuals)
    if repeats is not None:
        copies, repeats = copies * (repeats > 0), _filled(np.asarray(repeats, float), size)
    rows = replace(
        problem.model.rows, copies=_filled(np.asarray(copies, float), size), repeats=repeats
    )
    problem = replace(problem, model=replace(problem.model, rows=rows))
    yes, theta = np.ones(1, bool), _theta(problem, start)[None]
    end = fetch(finish(problem, yes, theta, np.zeros(1, np.int32), yes, np.zeros(1)))
    with hosting():
        params = problem.parameters(end.theta[0])
        step = unflatten(problem.jacobian(end.theta[0]) @ end.step[0], params)
    return params, step, Status(int(end.status[0]))


@record
class LocalMixture:
    """A mixture near given parameters, as an objective in θ. It is a pytree.

    θ holds the free parameters in working coordinates: the coefficients and those of the membership
    are linear in it, and so is log φ or α. Components keep the order in which they were given.

    Attributes
    ----------
    theta : (P,) array
        That of the given parameters.
    units : (U,) int array
        One row of each independent unit: every row, or the first of each group, by its code.
    """

    problem: Problem
    theta: np.ndarray
    units: np.ndarray
    runs_on_host = True

    @property
    def box(self) -> Box:
        return self.problem.box

    def evaluate(self, theta: Any, cautious: Any = False) -> Evaluation:
        """Minus the log-likelihood, for `newton.minimize` or `held_minima`."""
        return self.problem.model.evaluate(theta, cautious)

    def unit_scores(self, theta: Any) -> np.ndarray:
        """The gradient (U, P) of the log-likelihood of one copy of each unit."""
        with hosting():
            return np.asarray(self.problem.model.row_scores(theta)[self.units])

    def root(self) -> np.ndarray:
        """R with R R' the covariance of `layout.flatten` of the parameters, at a maximum."""
        with hosting():
            hessian = np.asarray(self.evaluate(self.theta).hessian)
        interior = self.box.free & (self.theta > self.box.lower + 1e-9)
        return self.jacobian(self.theta) @ interior_root(hessian, interior)

    def to_theta(self, params: Parameters) -> np.ndarray:
        return _theta(self.problem, params)

    def to_parameters(self, theta: Any) -> Parameters:
        """From θ of shape (P,), or (m, P) for arrays with m in front. Aliased entries are 0."""
        with hosting():
            return self.problem.parameters(theta)

    def jacobian(self, theta: Any) -> np.ndarray:
        """That of `layout.flatten(to_parameters(θ))`, with a column for each entry of θ."""
        with hosting():
            return np.asarray(self.problem.jacobian(theta))


def local_model(sample: Sample, params: Parameters) -> LocalMixture:
    """The likelihood of `sample` around `params`, for profiles and sandwiches."""
    problem, rows = sample.problem, sample.rows
    units = np.arange(len(rows.y))
    if rows.group is not None:
        # A row that does not count has lost its code, so such rows come last.
        order = np.argsort(~rows.live, stable=True)
        units = order[np.unique(rows.group[order], return_index=True)[1]]
    return LocalMixture(problem, _theta(problem, params), units)


def _filled(batch: np.ndarray, room: int) -> np.ndarray:
    """A batch of full size. Zeros mark its unused places."""
    return np.concatenate([batch, np.zeros((room - len(batch), *batch.shape[1:]), batch.dtype)])


def _search(
    name: str, tol: float, max_steps: int, shared: tuple[Problem, Schedule], starts: kinds.Start
) -> Any:
    return search(shared[0], starts, Method(name, tol, max_steps, shared[1]))


def _theta(problem: Problem, params: Parameters) -> np.ndarray:
    with hosting():
        return np.asarray(problem.theta(params))
