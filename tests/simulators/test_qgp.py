import numpy as np
import pytest

from redouble import EvaluationError, SetupError, load
from support.qgp import QGP, needs_qgp

LOW = np.array([1, 0.05, 0, 0, 0.05, 0.2, 0, 0, 0])
HIGH = np.array([10, 3, 10, 1.5, 1.5, 2, 0.28, 1, 10])


@pytest.fixture
def tables(tmp_path):
    """Files of the published shapes, in which each output is 1000 x its column + its row."""
    rng = np.random.default_rng(0)
    for task, regulator in enumerate((0.5, 1.0, 1.5)):
        for rows, role in ((1024, "train"), (256, "test")):
            x = np.column_stack([np.full(rows, regulator), rng.uniform(LOW, HIGH, (rows, 9))])
            y = np.add.outer(np.arange(rows), 1000 * np.arange(45))
            np.savetxt(tmp_path / f"MTGP_{rows}_x{task}_{role}.csv", x, delimiter=",")
            np.savetxt(tmp_path / f"MTGP_{rows}_y{task}_{role}.csv", y, "%d", delimiter=",")
    return tmp_path


def test_replay_evaluates_only_the_recorded_points(tables):
    qgp = load("qgp", data=tables)
    x = np.loadtxt(tables / "MTGP_1024_x1_train.csv", delimiter=",")[:, 1:]
    steering = qgp.outputs.index(qgp.steering_output)
    assert qgp.evaluate(x[[7, 3]], "m1.0")[:, steering].tolist() == [4007, 4003]
    assert [part.shape for part in qgp.test_set("m1.0")] == [(256, 9), (256, 45)]
    for points, task in ((x[:1] + 1e-6, "m1.0"), (x[:1], "m0.5")):
        with pytest.raises(EvaluationError, match="only the recorded points"):
            qgp.evaluate(points, task)


@pytest.mark.parametrize("content", ["<!DOCTYPE html>", "1,2,3\n", None])
def test_invalid_table_is_reported_by_name(tables, content):
    path = tables / "MTGP_256_y2_test.csv"
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(SetupError, match=path.name):
        load("qgp", data=tables)


def test_missing_data_error_names_the_source():
    with pytest.raises(SetupError, match=r"fastgps.*--data"):
        load("qgp")


@needs_qgp
def test_the_recorded_design_generates_the_published_rows():
    from redouble import SobolDesign

    qgp = load("qgp", data=QGP)
    design = SobolDesign(9, 3, shifts=qgp.recorded_design().shifts)
    for index, task in enumerate(qgp.tasks):
        y = qgp.evaluate(qgp.inputs.from_unit(design.points(index, 0, 1024)), task)
        published = np.loadtxt(QGP / f"MTGP_1024_y{index}_train.csv", delimiter=",")
        np.testing.assert_array_equal(y, published)
