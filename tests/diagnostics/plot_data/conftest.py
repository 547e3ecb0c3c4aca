import json
from pathlib import Path

import pytest

import jaxglm as jg


@pytest.fixture(scope="session")
def r_plots():
    return json.loads((Path(__file__).parents[2] / "reference" / "plots.json").read_text())


@pytest.fixture(scope="session")
def patents():
    return jg.datasets.load("patents")


@pytest.fixture(scope="session")
def counts(patents):
    return jg.glm("patents ~ log_rd + rd_sales", patents, "poisson")


@pytest.fixture(scope="session")
def linear():
    return jg.glm("cycles ~ length + amplitude + load", jg.datasets.load("wool"))
