"""Small versions of the manual's studies, each checked against direct runs of its simulator."""

import shutil

import pytest

from experiments.studies.airfoil.__main__ import main as airfoil_study
from experiments.studies.filter.__main__ import main as filter_study
from experiments.studies.plate.__main__ import main as plate_study
from experiments.studies.qgp.__main__ import main as qgp_study
from redouble import load_result
from support.qgp import JPSI, QGP, needs_jpsi, needs_qgp


@pytest.mark.skipif(
    not (shutil.which("ccx") and shutil.which("cgx")), reason="install calculix-ccx and -cgx"
)
@pytest.mark.slow
def test_plate_interval_covers_direct_probability(tmp_path):
    metrics = plate_study(["--small", "--dir", str(tmp_path)])
    low, high = load_result(tmp_path / "campaigns" / "plate").probability.interval(0.99)
    assert low < metrics["fine"] < high < 10 * metrics["fine"]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="install ngspice")
@pytest.mark.slow
def test_filter_surrogate_matches_direct_runs(tmp_path):
    metrics = filter_study(["--small", "--dir", str(tmp_path)])
    assert metrics["error"] < 0.1 * metrics["spread"]
    assert metrics["coverage"] > 0.8


@needs_qgp
@needs_jpsi
@pytest.mark.slow
def test_qgp_study_writes_report_and_intervals_cover_test_runs(tmp_path):
    metrics = qgp_study([str(QGP), str(JPSI), "--small", "--dir", str(tmp_path)])
    assert (tmp_path / "calibration" / "report.html").exists()
    assert metrics["coverage"] > 0.8


@pytest.mark.slow
def test_airfoil_optimum_matches_direct_optimiser(tmp_path):
    pytest.importorskip("neuralfoil", reason="install the extra `real`")
    metrics = airfoil_study(["--small", "--dir", str(tmp_path)])
    assert metrics["lift"] >= 0.8 and metrics["moment"] >= -0.08
    assert metrics["drag"] < 1.01 * metrics["direct"]


def test_missing_tables_error_names_the_file(tmp_path, capsys):
    with pytest.raises(SystemExit):
        qgp_study([str(tmp_path), str(tmp_path)])
    assert "MTGP_1024_x0_train.csv" in capsys.readouterr().err
