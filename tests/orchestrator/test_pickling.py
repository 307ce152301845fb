"""Results and their attributes can be pickled after use, as joblib and process pools require."""

import pickle

import numpy as np
import pytest

from redouble import Curve, FunctionSimulator
from support.campaigns import create_beam_simulator, create_local_campaign

POINTS = [[1.5, 12], [2.5, 18]]


def copy_by_pickle(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("model", ["auto", "paper", "dense"])
def test_result_and_predictions_pickle_after_use(tmp_path, model):
    result = create_local_campaign(
        create_beam_simulator(), tmp_path, model=model, max_rounds=1
    ).run()
    surrogate = result.surrogate
    prediction = surrogate.predict(POINTS)
    for restored in (copy_by_pickle(surrogate), copy_by_pickle(result).surrogate):
        np.testing.assert_array_equal(restored.predict(POINTS).interval(), prediction.interval())
    unit_point = [[0.2, 0.7]]
    assert copy_by_pickle(surrogate.model).mean(unit_point) == surrogate.model.mean(unit_point)
    for estimate in (prediction, surrogate.predict_all(POINTS), result.integral):
        np.testing.assert_array_equal(copy_by_pickle(estimate).interval(), estimate.interval())


def test_curve_prediction_pickles_with_its_covariance(tmp_path):
    times = np.arange(6)
    simulator = FunctionSimulator(
        lambda x: np.exp(-x[0] * times), inputs={"k": (0, 1)}, outputs=[Curve("y", at=times)]
    )
    surrogate = create_local_campaign(simulator, tmp_path, max_rounds=1).run().surrogate
    prediction = surrogate.predict([[0.3]])
    np.testing.assert_array_equal(copy_by_pickle(prediction).covariance, prediction.covariance)
