"""The kernels lower for accelerators, without callbacks to the host. They are not run there."""

import re

import jax
import numpy as np
import pytest

import jaxglm as jg

KERNELS = {
    "fit": lambda X, y: jg.core.fit(X, y, "poisson").se,
    "deletion": lambda X, y: jg.core.leave_one_out(X, y, "poisson").coef,
    "eql": lambda X, y: jg.core.fit(X, y, jg.Quasi(jg.PowerVariance())).family,
    "mcem": lambda X, y: (
        jg.core.fit_mixture(X, y, "gaussian", left=0.0, method="mcem", key=jax.random.key(0)).status
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_lowers_for_cuda_and_tpu(name):
    shapes = jax.ShapeDtypeStruct((1024, 3), np.float32), jax.ShapeDtypeStruct((1024,), np.float32)
    kernel = jax.jit(lambda X, y: jax.tree.leaves(KERNELS[name](X, y)))
    text = jax.export.export(kernel, platforms=["cuda", "tpu"])(*shapes).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|xf64>|<f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []
