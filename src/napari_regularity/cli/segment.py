"""The command ``segment``."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from rich.console import Console

from napari_regularity.cli.options import (
    SOME_FAILED,
    ChannelAxisOption,
    ChannelOption,
    IgnoreOption,
    MinAreaOption,
    PixelSizeOption,
    RecursiveOption,
    as_text,
    parse_classes,
    parse_number_or_auto,
    parse_scales,
    print_image,
    progress_bar,
    reporting,
    setting,
)
from napari_regularity.exceptions import install_hint

if TYPE_CHECKING:
    from distributed import Client

    from napari_regularity.batch.outputs import FileReport, RunSummary
    from napari_regularity.files.project import Project
    from napari_regularity.files.writers.overlay import OverlayStyle
    from napari_regularity.measurement.assessment import ZeroMeaning

_CONNECT_SECONDS = 10
SEGMENT_EXAMPLES = """Examples:

napari-regularity segment wound.tif --out results

napari-regularity segment scenes/ --out results --classes 4 --method signature --geojson

napari-regularity segment day1/ day2/ --out results --settings tuned.json

napari-regularity segment slide.ome.zarr --out results --scheduler tcp://127.0.0.1:8786
"""


def segment(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="Image files, OME-Zarr stores, or folders of them.",
        ),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="DIR", help="Where results go.")],
    settings: Annotated[
        Path | None,
        setting(
            metavar="FILE",
            help="Saved settings, classes or a project. Its learned classes serve every image.",
        ),
    ] = None,
    classes: Annotated[
        str | None, setting(metavar="N|auto", help="How many textures to find. Default: 2.")
    ] = None,
    smoothness: Annotated[
        str | None, setting(metavar="S|auto", help="Larger gives fewer pieces. Default: auto.")
    ] = None,
    scales: Annotated[
        str | None, setting(metavar="A-B|auto", help="Such as 1-4. Default: auto.")
    ] = None,
    channel: ChannelOption = None,
    channel_axis: ChannelAxisOption = None,
    min_area: MinAreaOption = None,
    keep_surround: Annotated[
        bool, setting("--keep-surround", help="Also segment the dark around a round field of view.")
    ] = False,
    link: Annotated[
        str | None,
        setting(metavar="z|t|t,z|none", help="Default: z, if the file gives its spacing."),
    ] = None,
    link_strength: Annotated[
        float | None, setting(min=0, metavar="X", help="Fix it; 1 is full. Default: from the data.")
    ] = None,
    pixel_size: PixelSizeOption = None,
    z_step: Annotated[
        str | None, setting(metavar="SIZE", help='The distance of slices, such as "2 um".')
    ] = None,
    times: Annotated[
        str | None,
        setting(
            metavar="TEXT", help='The interval of frames, "30 min", or their times, "0, 3, 12 h".'
        ),
    ] = None,
    refit: Annotated[
        bool, setting("--refit", help="Fit each image alone, also if there are learned classes.")
    ] = False,
    mask: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE|DIR",
            help="Labels or polygons: only what they cover counts. A folder is matched by name.",
        ),
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE|DIR", help="Labels or polygons to compare with, in assessment.csv."
        ),
    ] = None,
    truth_zero: Annotated[
        str, typer.Option(metavar="auto|class|unlabelled", help="What a 0 in the truth means.")
    ] = "auto",
    groups: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A table of file, group and sample. Default: the subfolders."
        ),
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="GROUP", help="The group to compare the others with.")
    ] = None,
    overlay: Annotated[
        str, typer.Option(metavar="outlines|fill", help="How the overlay shows the classes.")
    ] = "outlines",
    geojson: Annotated[
        bool, typer.Option("--geojson", help="Also write outlines, for QGIS or QuPath.")
    ] = False,
    probabilities: Annotated[
        bool, typer.Option("--probabilities", help="Also write a map for each painted class.")
    ] = False,
    ignore: IgnoreOption = None,
    recursive: RecursiveOption = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results that differ from this run's.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask scheduler.")
    ] = None,
    worker_timeout: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Stop after so long without a worker.")
    ] = 60,
    **declared: object,
) -> None:
    """Write each image's labels, regularity and overlay, and one regions.csv for all.

    All images share one set of classes: that of --settings, or one learned from a spread of them.

    After an interruption, the same command goes on from where it stopped.
    """
    given = {
        "n_classes": classes and parse_number_or_auto(classes, int, "--classes", "3"),
        "smoothness": smoothness and parse_number_or_auto(smoothness, float, "--smoothness", "1.5"),
        "scales": scales and parse_scales(scales),
        "channel": channel,
        "channel_axis": channel_axis,
        "min_area": min_area,
        "keep_surround": keep_surround or None,
        "link_strength": link_strength,
        **declared,
    }
    changes = {name: value for name, value in given.items() if value is not None}
    if changes.get("smoothness") == "auto":
        changes["smoothness"] = None

    with reporting("The same command goes on from here.") as console, _suggesting_overwrite():
        from napari_regularity.batch.run import run_batch

        saved, project = _load_settings_or_project(settings)
        chosen = _override_settings(saved, settings, changes, refit=refit)
        if ignore:
            if "classes" not in chosen:
                raise ValueError("--ignore needs --settings with learned classes, and no --refit.")
            chosen["classes"] = chosen["classes"].ignoring(parse_classes(ignore))
        with (
            _connect(scheduler, worker_timeout, console) as (client, check_workers),
            progress_bar(console) as describe,
        ):
            summary = run_batch(
                inputs,
                out,
                chosen,
                refit=refit,
                overlay=cast("OverlayStyle", overlay),
                groups=groups,
                control=control,
                overwrite=overwrite,
                geojson=geojson,
                probabilities=probabilities,
                recursive=recursive,
                mask=mask,
                truth=truth,
                truth_zero=cast("ZeroMeaning", truth_zero),
                link=link,
                client=client,
                report=_file_reporter(console, describe, check_workers),
                pixel_size=pixel_size,
                z_step=z_step,
                times=times,
                project=project,
            )
    _print_summary(console, summary)
    if summary.failed or summary.unassessed:
        raise typer.Exit(SOME_FAILED)


def _load_settings_or_project(path: Path | None) -> tuple[dict[str, Any], "Project | None"]:
    """Load the arguments of `segment`, and the project if the file is one."""
    from napari_regularity import load_settings
    from napari_regularity.files.project import is_project, load_project

    if path is None or not is_project(path):
        return load_settings(path) if path else {}, None
    project = load_project(path)
    if "classes" not in project.settings and any(image.scribbles for image in project.images):
        raise ValueError(
            f"{path.name} has strokes, but no classes were learned from them. Open it in napari, "
            "click Segment, and save it again."
        )
    return dict(project.settings), project


def _override_settings(
    saved: dict[str, Any], path: Path | None, changes: dict[str, Any], *, refit: bool
) -> dict[str, Any]:
    """Return the saved settings, overridden by the command's options."""
    from napari_regularity.pipeline.classes import SettingsConflictError

    if refit:
        if "n_classes" not in saved and (learned := saved.get("classes")):
            saved["n_classes"] = learned.fitted.settings.n_classes
        elif saved.get("thresholds"):
            saved["n_classes"] = len(saved["thresholds"]) + 1
        return {k: v for k, v in saved.items() if k not in ("classes", "thresholds")} | changes
    if (classes := saved.get("classes")) is not None:
        try:
            classes.fitted.settings_under(
                **{k: v for k, v in changes.items() if k != "channel_axis"}
            )
        except SettingsConflictError as error:
            raise ValueError(
                f"The classes in {path} were {error.conflict}. Leave that option out, or add "
                "--refit to fit anew."
            ) from None
    return saved | changes


@contextmanager
def _suggesting_overwrite() -> Iterator[None]:
    from napari_regularity.batch.plan import WouldOverwriteError

    try:
        yield
    except WouldOverwriteError as error:
        remedy = "Choose another output folder, or allow overwriting (--overwrite)."
        raise FileExistsError(f"{error} {remedy}") from None


@contextmanager
def _connect(
    address: str | None, timeout: float, console: Console
) -> Iterator[tuple["Client | None", Callable[[], None]]]:
    """Yield a client of the cluster, and a check that raises once its workers are given up."""
    if address is None:
        yield None, lambda: None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(f"--scheduler needs distributed. {install_hint('distributed')}") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Start one with: dask scheduler"
        ) from None
    with client:
        if not client.nthreads():
            console.print(f"Waiting for a worker. Start one with: dask worker {as_text(address)}")
            client.wait_for_workers(1)
        is_over, is_lost = threading.Event(), threading.Event()

        def watch() -> None:
            deadline = None
            while not is_over.wait(min(1.0, max(timeout / 4, 0.05))):
                if client.scheduler_info().get("workers") and client.status == "running":
                    deadline = None
                elif deadline is None:
                    deadline = time.monotonic() + timeout
                    console.print(f"No worker is left. The run stops in {timeout:g} s without one.")
                elif time.monotonic() > deadline:
                    is_lost.set()
                    client.close()  # This ends every wait for a result.
                    return

        def check_workers() -> None:
            if is_lost.is_set():
                raise ConnectionError(
                    f"The cluster had no worker for {timeout:g} s. The finished results are kept, "
                    "and the same command goes on from there."
                )

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        try:
            yield client, check_workers
        except CancelledError:
            check_workers()
            raise
        finally:
            is_over.set()
            watcher.join()


def _file_reporter(
    console: Console, describe: Callable[[str], None], check_workers: Callable[[], None]
) -> "Callable[[FileReport], None]":
    def report(file: "FileReport") -> None:
        check_workers()
        place = f"{file.number}/{file.total}"
        if file.status == "started":
            describe(f"{place} {file.title}")
            return
        color = {"done": "green", "kept": "dim", "failed": "bold red"}[file.status]
        head = f"{place} [{color}]{file.status}[/] {as_text(file.title)}"
        print_image(console, head, file.pairs, file.messages)

    return report


def _print_summary(console: Console, summary: "RunSummary") -> None:
    counts = Counter(file.status for file in summary.files)
    console.print(
        f"{counts['done']} segmented, {counts['kept']} finished earlier, {counts['failed']} failed."
    )
    for file in summary.failed:
        console.print(f"[bold red]Failed:[/] {as_text(file.path.parent / file.title)}")
    for note in summary.notes:
        console.print(as_text(note))
    for reason in summary.unassessed:
        console.print(f"[bold red]Error:[/] {as_text(reason)}")
    if summary.table:
        console.print(f"Table: {as_text(summary.table)}")
