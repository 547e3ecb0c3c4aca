"""The layers import one way, and the package leaves JAX as it found it."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxglm as jg

PACKAGE = Path(jg.__file__).parent
LAYERS = [
    {"errors", "_checks", "_compile", "_devices", "_modes", "_pytree", "_runtime"},
    {"special", "datasets"},
    {"families"},
    {"engine"},
    {"core"},
    {"formula"},
    {"results"},
    {"models"},
    {"storage"},
    {"inference"},
    {"diagnostics"},
    {"plots"},
    {"reporting"},
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name.split(".")[1] for name in names if name.startswith("jaxglm."))


def test_layers_import_only_from_those_below():
    height = {part: k for k, layer in enumerate(LAYERS) for part in layer} | {"__version__": 0}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if part != "__init__":
            above = {other for other in imported_parts(path) if height[other] > height[part]}
            assert not above, f"{path} imports {above}"


def test_a_program_leaves_jax_as_it_was():
    script = """
import sys, jax, jaxglm as jg
for name in jg.__all__:
    getattr(jg, name)
assert not jax.live_arrays()
fit = jg.glm("patents ~ log_rd", jg.datasets.load("patents"), "poisson")
tables = fit.coef, fit.fitted, fit.vcov("HC0"), jg.influence(fit).dfbetas
assert all(table.to_numpy().dtype == "float64" for table in tables)
assert abs((fit.fitted - jg.datasets.load("patents")["patents"]).sum()) < 1e-9
assert not jax.config.jax_enable_x64 and jax.numpy.ones(1).dtype == "float32"
assert not {"matplotlib", "optax", "scipy.stats"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, cwd=PACKAGE.parent)
