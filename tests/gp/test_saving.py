import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

from redouble import DenseMTGP, FastMTGP, LatticeDesign, SobolDesign
from redouble.gp.models.archive import build_distribution, describe_distribution
from support.dense_gp import observe_tasks, sample_values

X = np.random.default_rng(0).random((7, 2))
FIXTURES = Path(__file__).parents[1] / "fixtures" / "model-v1"


def fit_model(model, outputs=None):
    values = sample_values(model.design, (32, 0, 8), outputs=outputs)
    values[0][3] = np.nan
    observe_tasks(model, values).fit(max_steps=10)
    return model


@pytest.fixture
def saved_path(tmp_path):
    fit_model(FastMTGP(SobolDesign(2, 3, seed=0))).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("outputs", [None, 1, 3])
@pytest.mark.parametrize(
    "build",
    [
        lambda: FastMTGP(SobolDesign(2, 3, seed=0), rank=1, noise=[0.1, None, 0]),
        lambda: FastMTGP(LatticeDesign(2, 3, seed=0, tent=True), loss="gcv", smoothness=2),
        lambda: DenseMTGP(SobolDesign(2, 3, seed=0), kernel="matern32"),
    ],
)
def test_a_loaded_model_is_identical(build, outputs, tmp_path):
    model, path = fit_model(build(), outputs), tmp_path / "modèle 1"
    model.save(path)
    copy = type(model).load(str(path))
    assert list(tmp_path.iterdir()) == [path]
    assert_equal(vars(copy.predict(X, 2)), vars(model.predict(X, 2)))
    assert_equal(copy.integrals(), model.integrals())
    assert copy.fit(max_steps=5).loss == model.fit(max_steps=5).loss


def test_distributions_are_saved_by_name():
    original = stats.truncnorm(-1, np.inf, loc=2, scale=3)
    copy = build_distribution(json.loads(json.dumps(describe_distribution(original))))
    assert copy.ppf(0.3) == original.ppf(0.3)
    with pytest.raises(ValueError, match="not a continuous"):
        build_distribution({"name": "describe", "args": [], "kwds": {}})


@pytest.mark.parametrize(("model_class", "name"), [(FastMTGP, "fast"), (DenseMTGP, "dense")])
def test_format_version_1_still_opens(model_class, name):
    expected = json.loads((FIXTURES / "expected.json").read_text())
    model = model_class.load(FIXTURES / f"{name}.npz")
    prediction = model.predict(expected["x"], 1)
    assert_allclose(prediction.mean, expected[name]["mean"], rtol=1e-8)
    assert_allclose(prediction.variance, expected[name]["variance"], rtol=1e-6)


@pytest.mark.parametrize(
    "corrupt",
    [
        lambda data: b"",
        lambda data: b"x,y\n1,2\n",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b'"mle"', b'"gcv"'),  # the archive's checksum detects this
    ],
)
def test_corrupt_file_is_rejected(saved_path, corrupt):
    saved_path.write_bytes(corrupt(saved_path.read_bytes()))
    with pytest.raises(ValueError, match=r"Cannot read .*model as a saved FastMTGP"):
        FastMTGP.load(saved_path)


def test_load_rejects_other_class_newer_version_and_pickles(saved_path, tmp_path):
    with pytest.raises(ValueError, match="it holds a FastMTGP"):
        DenseMTGP.load(saved_path)
    with np.load(saved_path) as archive:
        arrays = dict(archive)
    header = arrays["header"].tobytes().replace(b'"format_version": 4', b'"format_version": 5')
    for change, message in (
        ({"header": np.frombuffer(header, np.uint8)}, "format version 5"),
        ({"y_0": np.array([{}], dtype=object)}, "allow_pickle"),
    ):
        np.savez(tmp_path / "changed.npz", **arrays | change)
        with pytest.raises(ValueError, match=message):
            FastMTGP.load(tmp_path / "changed.npz")


def test_a_failed_save_keeps_the_old_file(saved_path, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved_path.read_bytes()
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(OSError, match="No space"):
        FastMTGP(SobolDesign(1)).save(saved_path)
    assert [path.read_bytes() for path in saved_path.parent.iterdir()] == [before]


def test_a_new_process_predicts_without_torch_or_compiling(saved_path):
    expected = FastMTGP.load(saved_path).predict([[0.3, 0.4]]).variance[0]
    script = f"""
import sys
from numba.core import event
from redouble import FastMTGP
with event.install_recorder("numba:compile") as compilations:
    variance = FastMTGP.load({str(saved_path)!r}).predict([[0.3, 0.4]]).variance[0]
print(variance, len(compilations.buffer), "torch" in sys.modules or "qmcpy" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.split() == [str(expected), "0", "False"]
