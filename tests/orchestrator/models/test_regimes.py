"""An output with a constant regime: all estimates are consistent with its predictions."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

from redouble import Surrogate
from redouble.orchestrator.report.explorer import render_explorer
from support.browser import needs_chromium
from support.sliders import assert_explorer_matches, open_explorer

INPUTS = dict.fromkeys("abcd", (0, 1))
PROBES = qmc.Sobol(4, seed=9).random(2**14)


def simulate(x, amplitude):
    a, b, c, d = x.T
    is_extinguished = a + b / 2 + amplitude * np.sin(9 * c + 7 * d) < 0.55
    return np.where(is_extinguished, 0, 1350 + 40 * b + 10 * np.sin(3 * c))


def fit_table(x, y, inputs=INPUTS):
    with pytest.warns(UserWarning, match="is suspect"):  # 0 could also mark a failure
        return Surrogate.fit(dict(zip(inputs, x.T, strict=True)) | {"y": y}, inputs)


def test_integral_includes_constant_regime():
    x = qmc.Sobol(4, seed=0).random(128)
    surrogate = fit_table(x, simulate(x, 0.2))
    assert_allclose(surrogate.mean(x), simulate(x, 0.2), atol=1e-6)
    low, high = surrogate.integral().interval()
    assert 880 < low < simulate(PROBES, 0.2).mean() < high < 1080


def test_a_probability_and_a_quantile_agree_with_the_predictions():
    x = qmc.Sobol(4, seed=0).random(128)
    surrogate = fit_table(x, simulate(x, 0))
    probability = surrogate.probability(below=700)
    low, high = probability.interval()
    assert 0.25 < low < 0.3 < high < 0.35
    assert probability.mean == pytest.approx(np.mean(surrogate.mean(PROBES) < 700), abs=0.015)
    assert surrogate.quantile(0.2).mean == 0


def test_a_quantile_may_lie_on_a_constant_between_other_values():
    x = (np.arange(64) + 0.5) / 64
    surrogate = Surrogate.fit({"x": x, "y": np.where(abs(x - 0.55) < 0.35, 0.5, x)}, {"x": (0, 1)})
    assert surrogate.quantile(0.85).mean == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("level", [0.5, 0.99])
def test_an_exported_file_predicts_the_same_regimes(level, tmp_path):
    x = qmc.Sobol(3, seed=0).random(64)
    y = np.where(x[:, 0] + 0.3 * (x[:, 2] > 2 / 3) < 0.4, -50, np.minimum(x[:, 0] + x[:, 1], 1.4))
    metals = np.array(["steel", "brass", "lead"])[(3 * x[:, 2]).astype(int)]
    table = {"a": x[:, 0], "b": x[:, 1], "metal": metals, "y": y}
    surrogate = Surrogate.fit(table, ["a", "b", "metal"], valid_values=[-50])
    assert "3 regimes" in surrogate.model.description
    surrogate.export(tmp_path / "exported.py")
    points = surrogate.inputs.from_unit(PROBES[:500, :3])
    exported = runpy.run_path(tmp_path / "exported.py")["predict"](points, level=level)
    expected = surrogate.predict(points)
    assert_allclose(exported[:3], [expected.mean, *expected.interval(level)], atol=1e-6)


@needs_chromium
@pytest.mark.slow
def test_the_sliders_predict_the_same_regimes(browser, tmp_path):
    x = qmc.Sobol(4, seed=0).random(64)
    surrogate = fit_table(x, simulate(x - [0.2, 0, 0, 0], 0))  # the boundary passes the centre
    (page := tmp_path / "page.html").write_text(render_explorer(surrogate), "utf-8")
    point = assert_explorer_matches(browser, open_explorer(browser, page), surrogate)
    assert np.ptp(surrogate.predict([point]).interval()) > 1000
