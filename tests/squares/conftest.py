import pytest

from jaxcg import least_squares
from jaxcg._squares import residuals as sizes


@pytest.fixture(params=["dense", "products"])
def either_way(request, monkeypatch):
    if request.param == "products":
        monkeypatch.setattr(sizes, "_MOST_ENTRIES", 0)
        # A program of its own, since the limit is no part of what compiled ones are known by.
        return lambda fun, *a, **k: least_squares(lambda *x: {"own": fun(*x)}, *a, **k)
    return least_squares
