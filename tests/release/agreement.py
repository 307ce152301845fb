"""The tolerances within which results must agree with those that a release stored.

The paper's model and the dense model must give the same numbers. The default model may improve, so
it must be no less accurate, and its intervals must keep their coverage and width.
"""

import numpy as np

# Rounding, which another machine's linear algebra may change.
MEAN_RTOL = 1e-7
VARIANCE_RTOL = 1e-4
NEGLIGIBLE_VARIANCE = 1e-9  # of the means' variance
# The errors of two equally good fits differ by these ratios on a few hundred test points: in the
# geometric mean over a file's tasks and outputs, and for any single one.
MAX_MEAN_ERROR_RATIO = 1.1
MAX_ERROR_RATIO = 2
NEGLIGIBLE_ERROR = 1e-5  # of the true values' standard deviation, or of a true integral
# The coverage of a file's 95% intervals may be this far below min(the release's, 0.95).
MAX_COVERAGE_LOSS = 0.15
# Of an interval's width to the release's, or to the width that would cover the truth.
MAX_WIDTH_RATIO = 5
# The shift of a posterior mean, in standard deviations, and the ratio of standard deviations.
MAX_POSTERIOR_SHIFT = 0.5
MAX_POSTERIOR_SD_RATIO = 1.5


def assert_moments_match(actual, mean, variance):
    np.testing.assert_allclose(actual.mean, mean, rtol=MEAN_RTOL, atol=MEAN_RTOL * np.std(mean))
    np.testing.assert_allclose(
        actual.variance, variance, rtol=VARIANCE_RTOL, atol=NEGLIGIBLE_VARIANCE * np.var(mean)
    )


def assert_no_less_accurate(pairs):
    ratios = []
    for actual, (mean, _, truth, *_) in pairs:
        assert actual.mean.shape == actual.variance.shape == mean.shape
        assert np.isfinite(actual.mean).all()
        assert np.all(np.isfinite(actual.variance) & (actual.variance >= 0))
        errors = np.sqrt(np.nanmean((np.stack([actual.mean, mean]) - truth) ** 2, axis=1))
        errors = np.maximum(errors / np.nanstd(truth, axis=0), NEGLIGIBLE_ERROR)
        ratios.extend(np.ravel(errors[0] / errors[1]))
    assert np.exp(np.mean(np.log(ratios))) <= MAX_MEAN_ERROR_RATIO, ratios
    assert max(ratios) <= MAX_ERROR_RATIO, ratios


def assert_intervals_calibrated(pairs):
    covered, released_covered = [], []
    for actual, (mean, _, truth, low, high) in pairs:
        is_finite = np.isfinite(truth)
        actual_low, actual_high = actual.interval(0.95)
        covered.extend(((actual_low <= truth) & (truth <= actual_high))[is_finite])
        released_covered.extend(((low <= truth) & (truth <= high))[is_finite])
        reference_width = np.fmax(high - low, 2 * abs(mean - truth))
        reference_width = np.fmax(reference_width, NEGLIGIBLE_ERROR * np.nanstd(truth))
        assert np.mean(actual_high - actual_low) <= MAX_WIDTH_RATIO * np.mean(reference_width)
    assert np.mean(covered) >= min(np.mean(released_covered), 0.95) - MAX_COVERAGE_LOSS


def assert_predictions(pairs, exact=False):
    """Each pair is a prediction, and the rows that the release stored for it."""
    if exact:
        for actual, (mean, variance, *_) in pairs:
            assert_moments_match(actual, mean, variance)
    else:
        assert_no_less_accurate(pairs)
    if all(len(rows) > 3 for _, rows in pairs):  # release 0.1.0 stored no intervals
        assert_intervals_calibrated(pairs)


def assert_estimate(actual, interval, truth):
    """Assert that an integral's or probability's error is within the release's `interval`."""
    max_error = max(*abs(np.subtract(interval, truth)), NEGLIGIBLE_ERROR * abs(truth))
    low, high = actual.interval(0.95)
    assert abs(actual.mean - truth) <= max_error
    assert 0 < high - low <= MAX_WIDTH_RATIO * 2 * max_error


def assert_posterior(actual, released):
    for name, expected in released.items():
        samples = actual.samples[name]
        assert abs(samples.mean() - expected["mean"]) <= MAX_POSTERIOR_SHIFT * expected["sd"]
        assert (
            1 / MAX_POSTERIOR_SD_RATIO <= samples.std() / expected["sd"] <= MAX_POSTERIOR_SD_RATIO
        )
