"""Programs that need their own devices. `test_devices` runs them and compares what they print."""

import json
import re
import sys

import jax
import numpy as np
import pandas as pd
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxglm as jg

FORMULA = "y ~ x1 + x2"


def problem(n):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    return X, rng.poisson(np.exp(X @ [1, 0.3, -0.2])).astype(float)


def frame_results(mesh):
    X, y = problem(100)
    data = pd.DataFrame({"y": y, "x1": X[:, 1], "x2": X[:, 2]})
    fit = jg.glm(FORMULA, data, "poisson", mesh=mesh)
    many = jg.glm_many(
        "~ x1 + x2", data, "poisson", responses=y[:, None] + np.arange(66), mesh=mesh
    )
    return {
        "coef": fit.coef.tolist(),
        "se": fit.se.tolist(),
        "cook": jg.influence(fit, mesh=mesh).cooks_distance.tolist(),
        "many": many.estimate.tolist(),
        "bootstrap": jg.bootstrap(fit, 70, mesh=mesh).se.tolist(),
        "folds": jg.cross_validate(fit, 70, mesh=mesh).scores["mean"].tolist(),
        "starts": jg.mixture("I(x1 + 4 * (y > 2)) ~ 1", data, mesh=mesh).starts.loglik.tolist(),
    }


def rows_sharding(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(axis_type,))
    return NamedSharding(mesh, PartitionSpec("rows"))


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    explicit = rows_sharding(AxisType.Explicit)
    results = frame_results(explicit.mesh)
    try:
        frame_results(jax.make_mesh((3,), ("rows",)))
    except jg.InputError as error:
        results["error"] = str(error)
    with jax.enable_x64(True):
        X, y = jax.device_put(problem(80_000), rows_sharding(AxisType.Auto))
        program = jax.jit(lambda X, y: jg.core.fit(X, y, "poisson").coef).lower(X, y).compile()
        results["sharded"] = program(X, y).tolist()
        small = jg.core.fit(*jax.device_put(problem(100), explicit), "poisson")
        results["explicit"] = small.coef.tolist()
    exchanges = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)"
    results["exchanged"] = [
        int(np.prod([int(length) for length in shape.split(",") if length]))
        for types in re.findall(exchanges, program.as_text())
        for shape in re.findall(r"\[([\d,]*)\]", types)
    ]
    return results


def one_of_two_processes(address, number):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        2,
        int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mine, sharding = slice(50 * int(number), 50 * int(number) + 50), rows_sharding(AxisType.Auto)
    X, y = (jax.make_array_from_process_local_data(sharding, a[mine]) for a in problem(100))
    return {"coef": np.asarray(jg.core.fit(X, y, "poisson").coef).tolist()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
