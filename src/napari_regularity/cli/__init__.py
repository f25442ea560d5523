"""The ``napari-regularity`` command. It needs no display, and imports neither napari nor Qt.

The numerical modules are imported only once the arguments are in order, so that help is quick.
"""

from importlib.metadata import version
from typing import Annotated

import typer

from napari_regularity.cli.commands import (
    MEASURE_EXAMPLES,
    POINTS_EXAMPLES,
    TRAIN_EXAMPLES,
    measure,
    points,
    shares,
    train,
)
from napari_regularity.cli.options import ListingCommand, add_method_options
from napari_regularity.cli.segment import SEGMENT_EXAMPLES, segment


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"napari-regularity {version('napari-regularity')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Split images into regions by how rough their texture is."""


def make_app() -> typer.Typer:
    """Build the command, with the methods that are registered now."""
    application = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    application.callback(epilog=SEGMENT_EXAMPLES)(_options)
    application.command(epilog=SEGMENT_EXAMPLES, no_args_is_help=True)(add_method_options(segment))
    application.command(cls=ListingCommand, epilog=TRAIN_EXAMPLES, no_args_is_help=True)(train)
    application.command(cls=ListingCommand, epilog=MEASURE_EXAMPLES, no_args_is_help=True)(measure)
    for command in (points, shares):
        application.command(epilog=POINTS_EXAMPLES, no_args_is_help=True)(command)
    return application


app = make_app()


def main() -> None:
    """Run the command on the process's arguments."""
    app()
