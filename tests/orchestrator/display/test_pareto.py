import math

from hypothesis import given, settings
from hypothesis import strategies as st

from redouble.orchestrator.display.pareto import is_on_frontier

VALUES = st.integers(0, 5).map(float) | st.just(math.nan)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.tuples(VALUES, VALUES), max_size=12))
def test_frontier_is_the_set_of_non_dominated_points(points):
    def is_dominated(point):
        return any(
            other != point and other[0] <= point[0] and other[1] <= point[1] for other in points
        )

    expected = [not math.isnan(sum(point)) and not is_dominated(point) for point in points]
    efforts, errors = [point[0] for point in points], [point[1] for point in points]
    assert is_on_frontier(efforts, errors).tolist() == expected
