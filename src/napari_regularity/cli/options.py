"""The options and the reporting of progress and errors that all commands share."""

import inspect
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from typer.core import TyperCommand

from napari_regularity.methods.options import Option
from napari_regularity.methods.registry import METHODS, all_options, methods_with

SOME_FAILED, REFUSED, INTERRUPTED = 1, 2, 130  # exit statuses


def setting(*names: str, **options: Any) -> Any:
    """Declare an option that the help lists under Settings."""
    return typer.Option(*names, rich_help_panel="Settings", show_default=False, **options)


ChannelOption = Annotated[
    int | None, setting(min=0, metavar="N", help="Use only this channel, counted from 0.")
]
ChannelAxisOption = Annotated[
    int | None, setting(metavar="N", help="Where the channels are, if a file does not say.")
]
IgnoreOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CLASS",
        help="The name or label of a class, such as glass, that gets no share. May be repeated.",
    ),
]
MinAreaOption = Annotated[
    int | None, setting(min=0, metavar="PIXELS", help="Merge smaller pieces away.")
]
PixelSizeOption = Annotated[
    str | None,
    setting(
        metavar="LENGTH", help='The side of a pixel, such as "0.65 um", in place of the files\'.'
    ),
]
RecursiveOption = Annotated[
    bool, typer.Option("--recursive", "-r", help="Also look in subfolders.")
]
TableOption = Annotated[
    Path, typer.Option("--out", "-o", metavar="FILE", help="The table, as CSV.")
]
ReplaceTableOption = Annotated[bool, typer.Option("--overwrite", help="Replace the table.")]


class ListingCommand(TyperCommand):
    """Lets an option that may be repeated take several values: ``--strokes a.tif b.tif``."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        repeated = {name for each in self.params if each.multiple for name in each.opts}
        expanded: list[str] = []
        flag = None
        for word in args:
            if word.startswith("-"):
                flag = name if (name := word.partition("=")[0]) in repeated else None
            elif flag and expanded[-1] != flag:
                expanded.append(flag)
            expanded.append(word)
        return super().parse_args(ctx, expanded)


def add_method_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add what the methods declare: their names to the help, and a flag for each option."""

    @wraps(command)
    def run(**given: object) -> None:
        for name, option in all_options().items():
            if isinstance(text := given[name], str) and option.kind != "choice":
                given[name] = _parse_numbers(text, _flag(name))
        command(**given)

    listed = "; ".join(f"{name}: {method.summary}" for name, method in METHODS.items())
    method = Annotated[str | None, setting(metavar="M", help=f"{listed}. Default: auto.")]
    added = {"method": method} | {
        n: _option_annotation(option) for n, option in all_options().items()
    }
    *parameters, _ = inspect.signature(command).parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters += [
        inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in added.items()
    ]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _option_annotation(option: Option[object]) -> object:
    flag, text = _flag(option.name), f"For {', '.join(methods_with(option))}. {option.help}"
    if option.kind == "flag":
        return Annotated[bool | None, setting(f"{flag}/--no-{flag[2:]}", help=text)]
    return Annotated[str | None, setting(flag, metavar="|".join(option.choices) or "X", help=text)]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _parse_numbers(text: str, option: str) -> float | list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number.", param_hint=option) from None
    return numbers[0] if len(numbers) == 1 else numbers


def parse_number_or_auto(
    text: str, kind: type[float] | type[int], option: str, example: str
) -> float | str:
    """Parse the value of `option` as a number of this `kind`, or return ``"auto"``."""
    try:
        return text if text == "auto" else kind(text)
    except ValueError:
        hint = f"{text!r} is neither auto nor a number such as {example}."
        raise typer.BadParameter(hint, param_hint=option) from None


def parse_classes(texts: list[str]) -> list[int | str]:
    """Take each whole number for a label, and all else for the name of a class."""
    return [int(text) if text.isdecimal() else text for text in texts]


def parse_scales(text: str) -> tuple[int, int] | str:
    """Parse a range of scales such as ``1-4``, or return ``"auto"``."""
    if match := re.fullmatch(r"(\d+)[-,: ](\d+)", text):
        return int(match[1]), int(match[2])
    if text != "auto":
        hint = f"{text!r} is neither auto nor a range such as 1-4."
        raise typer.BadParameter(hint, param_hint="--scales")
    return text


@contextmanager
def reporting(if_interrupted: str = "") -> Iterator[Console]:
    """Yield a console, and end the command with a message on errors that the user can mend."""
    console = Console(stderr=True, highlight=False, soft_wrap=True, emoji=False)
    # It would repeat, without the file's name, what the readers say with it.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        yield console
    except (ValueError, OSError, ImportError) as error:
        console.print(f"[bold red]Error:[/] {as_text(error)}")
        raise typer.Exit(REFUSED) from None
    except KeyboardInterrupt:
        console.print(f"Interrupted. {if_interrupted}".strip())
        raise typer.Exit(INTERRUPTED) from None


@contextmanager
def progress_bar(console: Console) -> Iterator[Callable[[str], None]]:
    """Show the progress of the block in a terminal, and yield a function that sets its caption."""
    from napari_regularity.progress import report_progress

    bar = Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=1.0)
    with bar, report_progress(lambda done: bar.update(task, completed=done)):
        yield lambda text: bar.update(task, description=as_text(text))


def as_text(value: object) -> str:
    """Escape a value so that Rich prints it as plain text."""
    from napari_regularity.files.writers.table import printable

    return escape(printable(str(value)))


def print_image(console: Console, head: str, pairs: Sequence[str], messages: Sequence[str]) -> None:
    """Print a line on one image, with the files that it was paired with, and its messages below."""
    console.print(head + (as_text(f" ({', '.join(pairs)})") if pairs else ""))
    for message in messages:
        console.print(f"    [yellow]{as_text(message)}[/]")
