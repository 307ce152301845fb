"""Every tuning constant is used, and a saved model does not depend on their values."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from redouble import SmoothMTGP
from redouble.gp.ensemble import constants

ROOT = Path(__file__).parents[3]
CONSTANTS = {name: value for name, value in vars(constants).items() if name.isupper()}


def test_every_constant_is_used():
    source = "".join(path.read_text() for path in (ROOT / "gp" / "ensemble").glob("*.py"))
    assert [name for name in CONSTANTS if f"constants.{name}" not in source] == []


def test_changed_constants_do_not_affect_saved_model(tmp_path, monkeypatch):
    model, rng = (
        SmoothMTGP(2, 2, distributions=[stats.beta(2, 3), stats.norm()]),
        np.random.default_rng(0),
    )
    for task, n in enumerate([24, 12]):
        x = rng.random((n, 2))
        model.observe(task, np.exp((2 + task) * x[:, 0] * np.sin(3 * x[:, 1])), x)
    model.fit()
    model.save(tmp_path / "model")
    x = rng.random((9, 2))
    expected = model.predict(x).interval(), model.integrate()
    for name, value in CONSTANTS.items():
        if isinstance(value, int | float):
            monkeypatch.setattr(constants, name, 2 * value)
    loaded = SmoothMTGP.load(tmp_path / "model")
    assert_array_equal(loaded.predict(x).interval(), expected[0])
    assert loaded.integrate().interval() == pytest.approx(expected[1].interval(), rel=1e-9)
