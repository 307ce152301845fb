"""`CampaignError`, and the checks of user input that raise it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from redouble.simulators.errors import SetupError, create_unknown_error

if TYPE_CHECKING:
    from redouble.simulators.config_model import ConfigModel


class CampaignError(Exception):
    """A campaign cannot continue as requested. The message names the cause."""


def build_name_error(
    kind: str, name: object, names: Iterable[str], context: str = ""
) -> CampaignError:
    return CampaignError(str(create_unknown_error(kind, name, names, context)))


def get_index(kind: str, name: str, names: tuple[str, ...]) -> int:
    """Return the index of `name` in `names`. `kind` describes it in the error, as in "task"."""
    if name not in names:
        raise build_name_error(kind, name, names)
    return names.index(name)


def parse_config[Config: ConfigModel](
    table: type[Config], values: Mapping[str, Any], context: str
) -> Config:
    """Build `table` from a user's `values`. `context` names the table or the call in an error."""
    try:
        return table.from_table(values, context)
    except SetupError as error:
        raise CampaignError(str(error)) from None
