"""Every public name of Redouble: `from redouble import Campaign, FunctionSimulator`.

The names are listed in `__init__.pyi`, and imported on first use, so that the command line and the
workers start without the numerical libraries.
"""

from typing import Any

import lazy_loader

_get_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name != "__version__":
        return _get_public_name(name)
    from importlib.metadata import version

    return version("redouble")
