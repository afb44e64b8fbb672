import pytest
from pytest import approx

from rollrate.capital.basel import asset_correlation, risk_weight


@pytest.mark.parametrize(
    ("asset_class", "lgd", "percent"),
    [("mortgage", 0.45, [10.69, 56.40, 100.64]), ("consumer", 0.85, [21.08, 86.46, 115.03])],
)
def test_published_risk_weights(asset_class, lgd, percent):
    assert 100 * risk_weight([0.001, 0.01, 0.025], lgd, asset_class) == approx(percent, abs=0.01)


def test_limits():
    assert asset_correlation([0, 1], "consumer") == approx([0.16, 0.03])
    assert asset_correlation(0.3, "mortgage") == 0.15
    assert list(risk_weight([0, 1, 0.1], [0.4, 0.4, -0.1], "consumer")) == [0, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "name"),
    [((2.5, 0.45, "mortgage"), "pd"), ((0.01, 45, "mortgage"), "lgd"), ((0.01, 0.45, "car"), "asset_class")],
)
def test_bad_input_is_refused(arguments, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        risk_weight(*arguments)
