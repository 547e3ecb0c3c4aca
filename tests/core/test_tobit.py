"""The Tobit likelihood's closed-form derivatives against automatic differentiation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxglm._compile import compiled
from jaxglm.engine.censored import BoundedRows, CensoredObjective
from jaxglm.engine.objective import RowObjective
from jaxglm.families import Gaussian

pytestmark = pytest.mark.usefixtures("x64")


def test_closed_forms_equal_automatic_derivatives_far_into_the_tails():
    y = np.tile([-1e7, -2000, -300, -9, -0.4, 0, 1.3, 12, 300, 1e7], 3)
    kind = np.repeat([-1, 0, 1], 10)
    lower, upper = np.where(kind < 0, -np.inf, y), np.where(kind > 0, np.inf, y)
    rows = BoundedRows(lower, upper, np.full(30, 2.0), np.arange(30.0), np.full(30, 0.25))
    objective = CensoredObjective((), rows, Gaussian(), 0.0, None, "one-sided")

    def both(eta):
        return objective.derivatives(eta, rows, 2), RowObjective.derivatives(
            objective, eta, rows, 2
        )

    closed, automatic = compiled(both)((np.full(30, -0.25), np.array(0.3)))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-13), closed, automatic)
