"""Fit and refit a mixture of NumPy arrays: which starts run, and where."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxglm._compile import compiled
from jaxglm._devices import map_devices, whole_rounds
from jaxglm._pytree import replace
from jaxglm._runtime import progress
from jaxglm.engine.mixture import starts as kinds
from jaxglm.engine.mixture.finish import finish
from jaxglm.engine.mixture.layout import Layout, Parameters
from jaxglm.engine.mixture.likelihood import Observations
from jaxglm.engine.mixture.mcem import Schedule
from jaxglm.engine.mixture.problem import Problem, prepare
from jaxglm.engine.mixture.search import Method, best_of, conclude, search
from jaxglm.engine.padding import pad
from jaxglm.engine.rowwise import as_arrays, fetch
from jaxglm.engine.status import Status
from jaxglm.families import Family

#: The default number of starts, and the size of a batch: any number of them shares one program.
STARTS = 20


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

    @cached_property
    def problem(self) -> Problem:
        problem = fetch(prepare(*self.padded(), as_arrays(self.family), self.layout))
        return replace(problem, guess=np.zeros((self.layout.components, len(problem.residuals))))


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
    problem, layout = sample.problem, sample.layout
    generated = min(count, 1) if layout.components == 1 else count
    starts = new_starts(layout, len(given) + generated, seed, first=len(given))
    guesses = {}
    for k, start in enumerate(given):
        if isinstance(start, Parameters):
            starts.kind[k], starts.theta[k] = kinds.GIVEN, _theta(problem, start)
        else:
            starts.kind[k], guesses[k] = kinds.GUESS, pad(start).T

    # A batch has room for one posterior, which is as large as the data.
    cuts = sorted({0, len(starts.kind), *guesses})
    found, room, settings = [], whole_rounds(STARTS), method[:3]
    with progress(len(starts.kind), "mixture", "starts") as advance:
        for first, last in pairwise(cuts):
            own = replace(problem, guess=guesses.get(first, problem.guess))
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
    sample: Sample, copies: np.ndarray, start: Parameters
) -> tuple[Parameters, Parameters, Status]:
    """The maximum next to `start` for other copies, its last step, and the status. Labels stay."""
    problem = sample.problem
    rows = replace(problem.model.rows, copies=pad(copies, 0.0))
    problem = replace(problem, model=replace(problem.model, rows=rows))
    theta, wanted = _filled(np.asarray(_theta(problem, start))[None]), np.arange(STARTS) == 0
    status = np.zeros(STARTS, np.int32)
    end = fetch(finish(problem, wanted, theta, status, np.bool_(True), np.zeros(STARTS)))
    params, step = fetch(_moved(problem, end.theta[0], end.step[0]))
    return params, step, Status(int(end.status[0]))


def _filled(batch: np.ndarray, room: int = STARTS) -> np.ndarray:
    """A batch of full size. Zeros mark its unused places."""
    return np.concatenate([batch, np.zeros((room - len(batch), *batch.shape[1:]), batch.dtype)])


def _search(
    name: str, tol: float, max_steps: int, shared: tuple[Problem, Schedule], starts: kinds.Start
) -> Any:
    return search(shared[0], starts, Method(name, tol, max_steps, shared[1]))


_theta = compiled(Problem.theta)


@compiled
def _moved(problem: Problem, theta: jax.Array, step: jax.Array) -> tuple[Parameters, Parameters]:
    order: Any = np.arange(problem.model.layout.components)
    return jax.jvp(lambda theta: problem.parameters(theta, order), (theta,), (step,))
