"""A user's `umbridge.Model`, called in this process as a server would call it."""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import umbridge

from redouble.simulators.errors import SetupError


def is_model(definition: object) -> bool:
    model_class = definition if isinstance(definition, type) else type(definition)
    return issubclass(model_class, umbridge.Model)


class LocalModel:
    """Wraps a model, or a model class that each process instantiates to avoid pickling."""

    def __init__(self, definition: Any) -> None:
        if not is_model(definition):
            raise SetupError(f"Expected a URL or a umbridge.Model, not {definition!r:.200}.")
        self.definition = definition
        try:
            self.name = str(getattr(self._model, "name", "forward"))
        except Exception as error:
            raise SetupError(f"Building {definition.__name__}() failed: {error!r}") from error
        # HTTPModel has no timeouts, so only its URL and its name are used.
        self.url = self._model.url if type(self._model) is umbridge.HTTPModel else None

    @cached_property
    def _model(self) -> Any:
        return self.definition() if isinstance(self.definition, type) else self.definition

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_model"}

    def get_sizes(self, config: Mapping[str, Any]) -> tuple[list[int], list[int]]:
        """Return the sizes of the input vectors and of the output vectors."""
        if not self._model.supports_evaluate():
            raise SetupError(f"Model {self.name!r} must have a supports_evaluate that gives True.")
        input_sizes = self._query_sizes("get_input_sizes", config)
        return input_sizes, self._query_sizes("get_output_sizes", config)

    def _query_sizes(self, method: str, config: Mapping[str, Any]) -> list[int]:
        try:
            sizes = getattr(self._model, method)(deepcopy(config))
        except Exception as error:
            raise SetupError(f"{method}({config}) of {self.name!r} failed: {error!r}") from error
        is_iterable = np.iterable(sizes)
        if not (is_iterable and all(isinstance(n, int | np.integer) and n >= 0 for n in sizes)):
            raise SetupError(f"{method} of {self.name!r} gave {sizes!r:.200}, not a list of sizes.")
        return [int(n) for n in sizes]

    def evaluate(self, vectors: list[list[float]], config: Mapping[str, Any]) -> Any:
        """Return the output vectors as lists of floats, or unconverted if they are not numeric."""
        outputs = self._model(vectors, deepcopy(config))
        with suppress(TypeError, ValueError):
            return [np.asarray(row).astype(float, casting="same_kind").tolist() for row in outputs]
        return outputs
