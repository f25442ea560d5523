"""The ``napari-regularity`` command. It needs no display, and imports neither napari nor Qt.

The numerical modules are imported only once the arguments are in order, so that help is quick.
"""

import inspect
import logging
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from napari_regularity.methods.options import Option
from napari_regularity.methods.table import METHODS, all_options, methods_with

if TYPE_CHECKING:
    from napari_regularity.batch.run import FileReport, Summary

_SOME_FAILED, _REFUSED, _INTERRUPTED = 1, 2, 130
_CONNECT_SECONDS = 10
_EXAMPLES = """Examples:

napari-regularity segment wound.tif --out results

napari-regularity segment scenes/ --out results --classes 4 --method signature --geojson

napari-regularity segment day1/ day2/ --out results --settings tuned.json

napari-regularity segment slide.ome.zarr --out results --scheduler tcp://127.0.0.1:8786
"""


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


def _setting(*names: str, **options: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Settings", show_default=False, **options)


def with_methods(command: Callable[..., None]) -> Callable[..., None]:
    """Add what the methods declare: their names to the help, and a flag for each option."""

    @wraps(command)
    def run(**given: object) -> None:
        for name, option in all_options().items():
            if isinstance(text := given[name], str) and option.kind != "choice":
                given[name] = _numbers(text, _flag(name))
        command(**given)

    listed = "; ".join(f"{name}: {method.summary}" for name, method in METHODS.items())
    method = Annotated[str | None, _setting(metavar="M", help=f"{listed}. Default: tv.")]
    added = {"method": method} | {n: _annotation(option) for n, option in all_options().items()}
    *own, _ = inspect.signature(command).parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    own += [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in added.items()]
    vars(run)["__signature__"] = inspect.Signature(own)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return run


def _annotation(option: Option[object]) -> object:
    flag, text = _flag(option.name), f"For {', '.join(methods_with(option))}. {option.help}"
    if option.kind == "flag":
        return Annotated[bool | None, _setting(f"{flag}/--no-{flag[2:]}", help=text)]
    return Annotated[str | None, _setting(flag, metavar="|".join(option.choices) or "X", help=text)]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _numbers(text: str, option: str) -> float | list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number.", param_hint=option) from None
    return numbers[0] if len(numbers) == 1 else numbers


def segment(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="TIFF, GeoTIFF, PNG, JPEG or .npy files, OME-Zarr stores, or folders of them.",
        ),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where results go.")],
    settings: Annotated[
        Path | None,
        _setting(
            metavar="FILE",
            help="Saved from napari or Python. Its learned classes serve every image.",
        ),
    ] = None,
    classes: Annotated[
        str | None, _setting(metavar="N|auto", help="How many textures to find. Default: 2.")
    ] = None,
    smoothness: Annotated[
        str | None, _setting(metavar="S|auto", help="Larger gives fewer pieces. Default: auto.")
    ] = None,
    scales: Annotated[
        str | None, _setting(metavar="A-B|auto", help="Such as 1-4. Default: auto.")
    ] = None,
    channel: Annotated[
        int | None, _setting(min=0, metavar="N", help="Use only this channel, counted from 0.")
    ] = None,
    channel_axis: Annotated[
        int | None, _setting(metavar="N", help="Where the channels are, if a file does not say.")
    ] = None,
    min_area: Annotated[
        int | None, _setting(min=0, metavar="PIXELS", help="Merge smaller pieces away.")
    ] = None,
    refit: Annotated[
        bool, _setting("--refit", help="Ignore the learned classes, and fit each image alone.")
    ] = False,
    geojson: Annotated[
        bool, typer.Option("--geojson", help="Also write outlines, for QGIS or QuPath.")
    ] = False,
    recursive: Annotated[
        bool, typer.Option("--recursive", "-r", help="Also look in subfolders.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results that differ from this run's.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")
    ] = None,
    **declared: object,
) -> None:
    """Write each image's labels, regularity and overlay, and one regions.csv for all.

    Without learned classes from --settings, each image is fitted alone.

    After an interruption, the same command goes on from where it stopped.
    """
    given = {
        "n_classes": classes and _number_or_auto(classes, int, "--classes", "3"),
        "smoothness": smoothness and _number_or_auto(smoothness, float, "--smoothness", "1.5"),
        "scales": scales and _scale_range(scales),
        "channel": channel,
        "channel_axis": channel_axis,
        "min_area": min_area,
        **declared,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    if changes.get("smoothness") == "auto":
        changes["smoothness"] = None

    console = Console(stderr=True, highlight=False, soft_wrap=True, emoji=False)
    try:
        chosen = _chosen(settings, changes, refit=refit)
        with _cluster(scheduler, console) as client:
            options = {"overwrite": overwrite, "geojson": geojson, "recursive": recursive}
            summary = _run(console, inputs, out, chosen, client=client, **options)
    except (ValueError, OSError) as error:
        console.print(f"[bold red]Error:[/] {_shown(error)}")
        raise typer.Exit(_REFUSED) from None
    except KeyboardInterrupt:
        console.print("Interrupted. The same command goes on from here.")
        raise typer.Exit(_INTERRUPTED) from None
    _sum_up(console, summary)
    if summary.failed:
        raise typer.Exit(_SOME_FAILED)


def _chosen(path: Path | None, changes: dict[str, Any], *, refit: bool) -> dict[str, Any]:
    """The settings in a file, overridden by the options."""
    from napari_regularity import load_settings
    from napari_regularity.pipeline.classes import LearnedOtherwise

    saved = load_settings(path) if path else {}
    if refit:
        if "n_classes" not in saved and (kept := saved.get("classes")):
            saved["n_classes"] = kept._learned.settings.n_classes
        elif saved.get("thresholds"):
            saved["n_classes"] = len(saved["thresholds"]) + 1
        return {k: v for k, v in saved.items() if k not in ("classes", "thresholds")} | changes
    if (classes := saved.get("classes")) is not None:
        try:
            classes._learned.settings_under(
                **{k: v for k, v in changes.items() if k != "channel_axis"}
            )
        except LearnedOtherwise as error:
            raise ValueError(
                f"The classes in {path} were {error.conflict}. Leave that option out, or add "
                "--refit to fit anew."
            ) from None
    return saved | changes


def _number_or_auto(text: str, kind: type, option: str, example: str) -> Any:
    try:
        return text if text == "auto" else kind(text)
    except ValueError:
        hint = f"{text!r} is neither auto nor a number such as {example}."
        raise typer.BadParameter(hint, param_hint=option) from None


def _scale_range(text: str) -> tuple[int, int] | str:
    if match := re.fullmatch(r"(\d+)[-,: ](\d+)", text):
        return int(match[1]), int(match[2])
    if text != "auto":
        hint = f"{text!r} is neither auto nor a range such as 1-4."
        raise typer.BadParameter(hint, param_hint="--scales")
    return text


@contextmanager
def _cluster(address: str | None, console: Console) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs more. Install it with: pip install "napari-regularity[distributed]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
        ) from None
    with client:
        if not client.nthreads():
            console.print(f"Waiting for a worker. Start one with: dask worker {_shown(address)}")
            client.wait_for_workers(1)
        yield client


def _run(console: Console, *arguments: Any, **options: Any) -> "Summary":
    from napari_regularity import RegularityWarning
    from napari_regularity.batch.run import run_batch
    from napari_regularity.progress import watching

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

    def report(news: "FileReport") -> None:
        place = f"{news.number}/{news.total}"
        if news.status == "started":
            bar.update(task, description=f"{place} {_shown(news.path.name)}")
            return
        color = {"done": "green", "kept": "dim", "failed": "bold red"}[news.status]
        console.print(f"{place} [{color}]{news.status}[/] {_shown(news.path.name)}")
        for message in news.messages:
            console.print(f"    [yellow]{_shown(message)}[/]")

    # Both would repeat, without the file's name, what `report` says with it.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with warnings.catch_warnings(), bar, watching(lambda done: bar.update(task, completed=done)):
        warnings.simplefilter("ignore", RegularityWarning)
        return run_batch(*arguments, report=report, **options)


def _sum_up(console: Console, summary: "Summary") -> None:
    counts = Counter(file.status for file in summary.files)
    console.print(
        f"{counts['done']} segmented, {counts['kept']} finished earlier, {counts['failed']} failed."
    )
    for file in summary.failed:
        console.print(f"[bold red]Failed:[/] {_shown(file.path)}")
    for note in summary.notes:
        console.print(_shown(note))
    if summary.table:
        console.print(f"Table: {_shown(summary.table)}")


def _shown(value: object) -> str:
    from napari_regularity.files.writers.table import printable

    return escape(printable(str(value)))


def make_app() -> typer.Typer:
    """The command, with the methods that are in the table now."""
    made = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    made.callback(epilog=_EXAMPLES)(_options)
    made.command(epilog=_EXAMPLES, no_args_is_help=True)(with_methods(segment))
    return made


app = make_app()


def main() -> None:
    app()
