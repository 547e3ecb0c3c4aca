import json
from pathlib import Path

import pandas as pd
import pytest

import jaxglm as jg

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="session")
def from_r():
    return json.loads((REFERENCE / "inference.json").read_text())


@pytest.fixture(scope="session")
def table():
    return pd.DataFrame(json.loads((REFERENCE / "glm.json").read_text())["data"])


@pytest.fixture(scope="session")
def gamma_fit(table):
    return jg.glm("amount ~ x + g + offset(o)", table, jg.Gamma("log"), weights="w")


@pytest.fixture(scope="session")
def poisson_fit(table):
    return jg.glm("count ~ x + g + offset(o)", table, "poisson", weights="w")


@pytest.fixture(scope="session")
def nb_fit(table):
    return jg.glm("count ~ x + g + offset(o)", table, jg.NegativeBinomial(), weights="w")
