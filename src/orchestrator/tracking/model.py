"""The `loader_module` that is stored in the MLflow models of releases 0.1 to 0.3.

Its directories have no `__init__.py`, so a user's own module `orchestrator` takes precedence.
"""

from redouble.orchestrator.tracking.model import _load_pyfunc as _load_pyfunc
