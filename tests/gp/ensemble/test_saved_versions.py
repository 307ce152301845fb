"""Saved smooth models of each format version."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from redouble import FastMTGP, SmoothMTGP

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("version", "model_class", "name"),
    [
        (2, SmoothMTGP, "smooth"),
        (2, FastMTGP, "trend"),
        (3, SmoothMTGP, "networks"),
        (3, FastMTGP, "lone"),
        (4, SmoothMTGP, "regimes"),
    ],
)
def test_loaded_model_matches_recorded_predictions(version, model_class, name):
    directory = FIXTURES / f"model-v{version}"
    expected = json.loads((directory / "expected.json").read_text())[name]
    model = model_class.load(directory / f"{name}.npz")
    prediction = model.predict(expected["x"])
    assert_allclose(prediction.mean, expected["mean"], rtol=1e-6)
    assert_allclose(prediction.variance, expected["variance"], rtol=1e-3, atol=1e-16)
    assert_allclose(model.integrate().interval(), expected["integral"], rtol=1e-5)


def test_version_1_is_refitted_with_one_warning():
    with pytest.warns(UserWarning, match="fitted again") as caught:
        model = FastMTGP.load(FIXTURES / "release-0.1.0" / "models" / "auto-log" / "model.npz")
        model.predict([0.5, 0.5, 0.5])
    assert len(caught) == 1
    assert model.hyperparameters()["version"] == 4
