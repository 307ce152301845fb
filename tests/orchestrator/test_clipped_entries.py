"""Probabilities of a curve's entry that is clipped at zero."""

import numpy as np
import pytest

from redouble import Curve, SmoothMTGP, Surrogate


def test_a_clipped_entry_is_fitted_once_for_all_queries(monkeypatch):
    a, times = np.linspace(0, 1, 24), np.arange(6.0)
    values = np.outer(np.maximum(a - 0.4, 0), 1 + times)
    columns = dict(zip(Curve("y", times).entries, values.T, strict=True))
    surrogate = Surrogate.fit({"a": a, **columns}, inputs=["a"])
    assert surrogate.probability(above=0.3, output="y[0]").mean == pytest.approx(0.3, abs=0.02)
    monkeypatch.setattr(SmoothMTGP, "fit", lambda *_, **__: pytest.fail("It was fitted again."))
    assert surrogate.probability(above=0.5, output="y[0]").mean == pytest.approx(0.1, abs=0.02)
