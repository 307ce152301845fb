"""The `redouble` command. Each command imports what it needs only when it runs."""

import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

import redouble
from redouble.orchestrator.cli import (
    ask_tell,
    calibrate,
    check,
    cluster,
    probability,
    review,
    start,
    surrogates,
    tracking,
)
from redouble.orchestrator.errors import CampaignError
from redouble.simulators.errors import SetupError, SimulatorWarning

_COMMANDS = (  # in the order of --help
    *(start.run, start.init, check.check, review.status, surrogates.predict, review.export),
    *(ask_tell.ask, ask_tell.tell, ask_tell.retract),
    *(surrogates.fit, calibrate.calibrate, probability.probability, surrogates.serve),
    *(cluster.slurm, cluster.cancel),
    *(tracking.ui, review.report, review.compare, tracking.sync),
)


class _Command(TyperCommand):
    """An option without help text is a setting, and shows that setting's description."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        options = [param for param in self.params if isinstance(param, TyperOption)]
        if options := [option for option in options if not option.help]:
            from redouble.orchestrator.schema import describe_settings  # loads pydantic
            from redouble.orchestrator.settings import Execution, Settings

            descriptions = describe_settings(Settings, Execution)
            for option in options:
                text = descriptions[str(option.name)].to_plain_text().replace("`", "")
                option.help = text[0].upper() + text[1:]
        super().format_help(ctx, formatter)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(redouble.__version__)
        raise typer.Exit


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    option = typer.Option(
        "--version", callback=_show_version, is_eager=True, help="Show the version."
    )

    @app.callback()
    def parse_global_options(version: Annotated[bool, option] = False) -> None:
        """Active-learning campaigns for expensive simulators."""

    for command in _COMMANDS:
        app.command(cls=_Command)(command)
    app.add_typer(cluster.job_commands)
    return app


def main(arguments: list[str] | None = None) -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    show_default = warnings.showwarning

    def show_warning(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, SimulatorWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            show_default(message, category, *args, **kwargs)

    warnings.showwarning = show_warning
    try:
        build_app()(arguments, prog_name="redouble")
    except (CampaignError, SetupError) as error:
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
    finally:
        warnings.showwarning = show_default
