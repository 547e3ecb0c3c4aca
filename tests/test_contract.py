"""Every function of a fit works on every model, or refuses as the manual's table says."""

import pytest

from tests.contract import FUNCTIONS, MODELS, documented, works


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_contract(model, function):
    assert works(model, function) == (model not in documented()[function])


def test_the_table_is_complete():
    assert list(documented()) == list(FUNCTIONS)
    assert set().union(*documented().values()) <= set(MODELS)
