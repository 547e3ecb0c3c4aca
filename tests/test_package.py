"""The layers import one way, and the package leaves JAX as it found it."""

import ast
import graphlib
import re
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
    {"storage"},
    {"results"},
    {"models", "correlation"},
    {"inference"},
    {"diagnostics"},
    {"plots"},
    {"reporting", "sklearn"},
]
HEIGHT = {part: k for k, layer in enumerate(LAYERS) for part in layer}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(tree):
    """The package's modules that a module imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in (name.removeprefix("jaxglm.") for name in names if name.startswith("jaxglm.")):
            yield from [other for other in (name, name.rpartition(".")[0]) if other in MODULES][:1]


def height(module):
    return HEIGHT[module.split(".")[0]]


def test_layers_import_only_from_those_below():
    for module, tree in MODULES.items():
        above = {other for other in imports(tree) if height(other) > height(module)}
        assert not above, f"{module} imports {above}"


def test_there_is_no_import_circle():
    graph = {module: set(imports(tree)) - {module} for module, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def intrusions(tree, private):
    """Where code tests the class of a fit, or reads one of these `private` members."""
    for node in ast.walk(tree):
        text = ast.unparse(node) if isinstance(node, ast.Call | ast.Attribute) else ""
        if isinstance(node, ast.Attribute) and node.attr in private:
            if ast.unparse(node.value) != "self" or node.attr != "_fitted":
                yield text
        elif re.match(
            r"(isinstance|issubclass)\(.*\wFit\b|(type|hasattr|getattr)\((self\.)?fit\)?[,)]", text
        ):
            yield text


def test_functions_of_a_fit_ask_for_capabilities_only():
    private = {"_fitted", "_found", "_catalogue", "_free_directions", "_working", "_search"}
    planted = "isinstance(fit, GLMFit); type(fit); hasattr(fit, 'x'); fit._fitted"
    assert len(list(intrusions(ast.parse(planted), private))) == 4
    found = {
        module: list(intrusions(tree, private))
        for module, tree in MODULES.items()
        if height(module) > HEIGHT["models"]
    }
    assert {module: texts for module, texts in found.items() if texts} == {}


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
assert not {"matplotlib", "optax", "scipy.stats", "sklearn"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, cwd=PACKAGE.parent)
