"""The built-in problems, by name."""

import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

from redouble.simulators.errors import create_unknown_error, require_known

if TYPE_CHECKING:
    from redouble.simulators.base import Simulator

_BUILDERS = {
    "rosenbrock": ("analytic", "Rosenbrock"),
    "ackley": ("analytic", "Ackley"),
    "borehole": ("analytic", "Borehole"),
    "elliptic": ("analytic", "Elliptic"),
    "cookie": ("cookie", "Cookie"),
    "qgp": ("qgp", "QGPTables"),
}
NAMES = tuple(_BUILDERS)


def load(name: str, **options: Any) -> "Simulator":
    """Load a built-in problem.

    Args:
        name: rosenbrock, ackley, borehole, elliptic, cookie or qgp.
        options: qgp needs `data`, the directory of its tables. cookie can take the `url` of a
            UM-Bridge server.

    Returns:
        Its simulator.

    Example:
        >>> load("rosenbrock").evaluate([[1, 1]], "high").tolist()
        [[0.0]]
    """
    if name not in _BUILDERS:
        raise create_unknown_error("problem", name, NAMES)
    module, attribute = _BUILDERS[name]
    builder = getattr(import_module(f"{__name__}.{module}"), attribute)
    require_known("option", options, inspect.signature(builder).parameters, f"the problem {name}")
    return builder(**options)
