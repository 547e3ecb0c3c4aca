"""Row functions give on NumPy what they give under XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxglm as jg
from jaxglm.engine import kernel
from jaxglm.engine.kernel import on_arrays, on_rows, rowwise
from jaxglm.engine.objective import derivatives
from jaxglm.engine.rowwise import as_arrays

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
N = 24
COUNTS, AMOUNTS, SHARES = RNG.poisson(2, N) * 1.0, RNG.gamma(2, size=N), RNG.integers(5, size=N) / 4
FAMILIES = [
    *((jg.Binomial(link), SHARES) for link in ("logit", "probit", "cloglog", "cauchit", "log")),
    *((jg.Poisson(link), COUNTS) for link in ("log", "identity", "sqrt")),
    (jg.NegativeBinomial(0.7), COUNTS),
    (jg.Gaussian(), AMOUNTS),
    (jg.Gamma(), AMOUNTS),
    (jg.InverseGaussian(), AMOUNTS),
    (jg.LogNormal(), AMOUNTS),
    (jg.Tweedie(1.4), COUNTS),
    (jg.Quasi(jg.PowerVariance(1.3)), COUNTS),
    (jg.Quasi(jg.NegativeBinomialVariance(0.5)), COUNTS),
    (jg.Quasi(jg.BinomialVariance(1.2, 0.8)), SHARES),
    (jg.Quasi(lambda mu: mu + mu**1.5), COUNTS),
]


@pytest.fixture
def numpy_only(monkeypatch):
    monkeypatch.delattr(kernel._Kernel, "_in_tiles")


def assert_same(function, shared, *columns, rtol=1e-10):
    axes = (None, *[0] * len(columns))
    expected = jax.jit(jax.vmap(function, axes))(shared, *columns)
    found = rowwise(function, shared, *columns)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (type(ours), ours.shape, ours.dtype) == (np.ndarray, theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-12)


def everything(family, y, mu):
    eta = family.link(mu)
    found = [eta, family.information(eta), family.pearson_residual(y, eta)]
    found += derivatives(lambda eta: family.unit_deviance(y, eta[0]), (eta,), 3)
    if family.has_likelihood:
        found += [family.log_prob(y, eta, 0.6, 4.0), family.parameter_information(eta)]

        def tails(eta):
            return jnp.stack(family.log_tails(y, eta[0], 0.6, 4.0))

        found += derivatives(tails, (eta,), 0 if isinstance(family, jg.Tweedie) else 1)
    return found


@pytest.mark.usefixtures("numpy_only")
@pytest.mark.parametrize(("family", "y"), FAMILIES, ids=[repr(f) for f, _ in FAMILIES])
def test_every_family_and_link(family, y):
    mu = np.linspace(0.02, 0.97, N) * (1 if y is SHARES else 6)
    assert_same(everything, as_arrays(family), y, mu, rtol=1e-8)


def shapes_and_loops(table, x):
    grid = jnp.outer(table, jnp.stack([x, 1.0, x * x]))
    total, partial_sums = lax.scan(lambda c, t: (c + t * x, c), x, table, reverse=True)
    count, _ = lax.while_loop(
        lambda c: c[1].sum() < 9, lambda c: (c[0] + 1, 2 * c[1]), (0, grid**2)
    )
    k = (3 * x).astype(int)
    return (
        *(grid.T[::-1, 1::2], grid.reshape(-1)[2:7], grid @ grid.T, jnp.argmax(grid, 1)),
        *(jnp.cumsum(grid, 1), grid.max(0), jnp.concatenate([table, grid[0]]), jnp.split(grid, 2)),
        *(total, partial_sums, count, table[k], k // 2, k % 3, lax.div(k, 2), lax.round(2 * x)),
        lax.switch(k, [jnp.sin, lambda x: x**-3, jnp.ones_like], x),
        *(special.gammaln(x), special.digamma(x * x), special.erfc(x), special.log_ndtr(x)),
        *(jax.nn.softplus(x), jax.nn.logsumexp(grid), jnp.clip(x, 0, 1), jnp.round(2 * x), x > 0),
    )


@pytest.mark.usefixtures("numpy_only")
def test_shapes_loops_and_special_functions():
    x = np.array([-1.25, -0.3, 0.25, 0.4, 0.75, 1.1, 7.0])
    assert_same(shapes_and_loops, np.array([0.1, -0.2, 0.4, 0.3]), x)


def median_of_three(_, a, b):
    return jnp.sort(jnp.stack([a, b, a * b]))[1], jnp.stack([a, b])


@pytest.mark.parametrize("n", [3, 700])
def test_a_primitive_that_numpy_lacks_runs_on_tiles(n):
    assert_same(median_of_three, None, *RNG.normal(size=(2, n)))


def weighted_pair(scale, pair, c):
    return {"both": scale * jnp.stack([pair[0] + c, pair[1]]), "same": c}


@pytest.mark.parametrize(
    "shapes",
    [
        [(), (), ()],
        [(0,), (0,), ()],
        [(40_000,), (), (1,)],
        [(300, 1), (200,), (300, 200)],
        [(2, 1, 5), (3, 1), (5,)],
        [(2, 1), (1, 30_000), (2, 30_000)],
    ],
)
def test_columns_broadcast_and_results_are_new_arrays(shapes):
    a, b, c = (RNG.normal(size=shape) for shape in shapes)
    found = on_rows(weighted_pair, 2.0, (a, b), c)
    np.testing.assert_array_equal(found["both"], 2 * np.stack(np.broadcast_arrays(a + c, b)))
    np.testing.assert_array_equal(found["same"], np.broadcast_arrays(a, b, c)[2])
    assert not np.shares_memory(found["same"], c)


def test_a_function_is_traced_once_for_all_lengths():
    traces = []

    def double(_, x):
        traces.append(x.shape)
        return 2 * x

    for n in (1, 5, 3000):
        np.testing.assert_array_equal(rowwise(double, None, np.arange(n)), 2 * np.arange(n))
    assert traces == [()]


@pytest.mark.usefixtures("numpy_only")
def test_a_function_of_whole_arrays():
    assert on_arrays(jnp.average, AMOUNTS, None, COUNTS) == pytest.approx(
        np.average(AMOUNTS, weights=COUNTS)
    )
