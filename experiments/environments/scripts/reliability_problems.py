"""The reliability problems of otbenchmark, as JSON-serialisable values."""

from functools import cache
from typing import Any


@cache
def _load_problems() -> dict[str, Any]:
    import otbenchmark

    return {problem.getName(): problem for problem in otbenchmark.ReliabilityBenchmarkProblemList()}


def list_problems() -> list[dict[str, Any]]:
    """Return each problem's name, published probability and independent marginals."""
    descriptions = []
    for name, problem in _load_problems().items():
        joint = problem.getEvent().getAntecedent().getDistribution()
        marginals = [describe_marginal(joint.getMarginal(j)) for j in range(joint.getDimension())]
        descriptions.append(
            {"name": name, "probability": problem.getProbability(), "marginals": marginals}
        )
    return descriptions


def evaluate_margin(name: str, points: list[list[float]]) -> list[float]:
    """Return the margin of problem `name` at each point. A negative margin is a failure."""
    event = _load_problems()[name].getEvent()
    sign = 1 if event.getOperator()(0, 1) else -1
    return [sign * (value - event.getThreshold()) for (value,) in event.getFunction()(points)]


def describe_marginal(distribution: Any) -> tuple[str, list[float]]:
    """Return the class name and the native parameters of an OpenTURNS distribution."""
    if distribution.getImplementation().getClassName() == "ParametrizedDistribution":
        import openturns

        # Its parameters are a mean and a standard deviation.
        is_positive = distribution.getRange().getFiniteLowerBound()[0]
        parametrisation = openturns.LogNormalMuSigma if is_positive else openturns.GumbelMuSigma
        distribution = parametrisation(*distribution.getParameter()).getDistribution()
    return distribution.getImplementation().getClassName(), list(distribution.getParameter())
