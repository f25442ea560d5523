"""The commands ``segment``, ``train`` and ``measure``."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from rich.console import Console

from napari_regularity.cli.options import (
    SOME_FAILED,
    ChannelAxisOption,
    ChannelOption,
    MinAreaOption,
    PixelSizeOption,
    as_text,
    parse_number_or_auto,
    parse_scales,
    progress_bar,
    reporting,
    setting,
)

if TYPE_CHECKING:
    from distributed import Client

    from napari_regularity.batch.outputs import FileReport, RunSummary
    from napari_regularity.estimation.parameters import Scales
    from napari_regularity.measurement.assessment import ZeroMeaning

_CONNECT_SECONDS = 10
SEGMENT_EXAMPLES = """Examples:

napari-regularity segment wound.tif --out results

napari-regularity segment scenes/ --out results --classes 4 --method signature --geojson

napari-regularity segment day1/ day2/ --out results --settings tuned.json

napari-regularity segment slide.ome.zarr --out results --scheduler tcp://127.0.0.1:8786
"""
TRAIN_EXAMPLES = """Examples:

napari-regularity train a.tif b.tif --strokes a_strokes.tif b.geojson --out classes.json

napari-regularity train slides/ --strokes annotations/ --out classes.json

napari-regularity segment slides/ --settings classes.json --out results
"""
MEASURE_EXAMPLES = """Examples:

napari-regularity measure cells.tif --labels cells_cp_masks.tif --out cells.csv

napari-regularity measure scene.tif --labels fields.gpkg --out fields.csv --per-channel

napari-regularity measure wounds/ --labels results/ --out pieces.csv --pieces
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
        setting(metavar="z|t|t,z|none", help="Link the planes of a stack, at the file's spacing."),
    ] = None,
    link_strength: Annotated[
        float | None, setting(min=0, metavar="X", help="Fix it; 1 is full. Default: from the data.")
    ] = None,
    pixel_size: PixelSizeOption = None,
    refit: Annotated[
        bool, setting("--refit", help="Ignore the learned classes, and fit each image alone.")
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

        saved, study = _load_settings_or_project(settings)
        chosen = _override_settings(saved, settings, changes, refit=refit)
        study |= {"pixel_size": pixel_size} if pixel_size is not None else {}
        with _connect(scheduler, console) as client, progress_bar(console) as describe:
            summary = run_batch(
                inputs,
                out,
                chosen,
                overwrite=overwrite,
                geojson=geojson,
                recursive=recursive,
                mask=mask,
                truth=truth,
                truth_zero=cast("ZeroMeaning", truth_zero),
                link=link,
                client=client,
                report=_file_reporter(console, describe),
                **study,
            )
    _print_summary(console, summary)
    if summary.failed or summary.unassessed:
        raise typer.Exit(SOME_FAILED)


def _load_settings_or_project(path: Path | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Load the arguments of `segment`, and those of `run_batch` if the file is a project."""
    from napari_regularity import load_settings
    from napari_regularity.files.project import is_project, load_project

    if path is None or not is_project(path):
        return load_settings(path) if path else {}, {}
    project = load_project(path)
    if "classes" not in project.settings and any(image.scribbles for image in project.images):
        raise ValueError(
            f"{path.name} has strokes, but no classes were learned from them. Open it in napari, "
            "click Segment, and save it again."
        )
    study = {"channels": project.channels, "colors": project.legend.colours}
    return dict(project.settings), study | {"pixel_size": project.pixel_size}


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
def _connect(address: str | None, console: Console) -> Iterator["Client | None"]:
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
            console.print(f"Waiting for a worker. Start one with: dask worker {as_text(address)}")
            client.wait_for_workers(1)
        yield client


def _file_reporter(
    console: Console, describe: Callable[[str], None]
) -> "Callable[[FileReport], None]":
    def report(file: "FileReport") -> None:
        place = f"{file.number}/{file.total}"
        if file.status == "started":
            describe(f"{place} {file.title}")
            return
        color = {"done": "green", "kept": "dim", "failed": "bold red"}[file.status]
        console.print(f"{place} [{color}]{file.status}[/] {as_text(file.title)}")
        for message in file.messages:
            console.print(f"    [yellow]{as_text(message)}[/]")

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


def train(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Image files, or folders of them.")
    ],
    strokes: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE...",
            help="Labels or polygons for each image, or a folder of them that is matched by name.",
        ),
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FILE", help="Where the classes are saved.")
    ],
    features: Annotated[
        str | None, setting(metavar="F", help="wavelet or pretrained. Default: wavelet.")
    ] = None,
    intensity: Annotated[
        str | None,
        setting(
            metavar="relative|absolute", help="absolute suits calibrated values. Default: relative."
        ),
    ] = None,
    smoothness: Annotated[
        float | None, setting(metavar="S", help="Larger gives fewer pieces. Default: automatic.")
    ] = None,
    scales: Annotated[
        str, setting(metavar="A-B|auto", help="Such as 1-4. Default: auto.")
    ] = "auto",
    channel: ChannelOption = None,
    channel_axis: ChannelAxisOption = None,
    min_area: MinAreaOption = None,
    pixel_size: PixelSizeOption = None,
) -> None:
    """Learn classes from strokes on one or more images, for segment --settings.

    In a file of labels, 0 is unpainted. A polygon's class is its property "name", or its
    classification in QuPath.
    """
    given = {
        "features": features,
        "intensity": intensity,
        "smoothness": smoothness,
        "scales": parse_scales(scales),
        "channel": channel,
        "channel_axis": channel_axis,
        "min_area": min_area,
    }
    with reporting() as console:
        from napari_regularity.batch.train import train_on_files

        settings = {name: value for name, value in given.items() if value is not None}
        with progress_bar(console):
            classes, notes = train_on_files(images, strokes, out, settings, pixel_size=pixel_size)
    for note in notes:
        console.print(f"[yellow]{as_text(note)}[/]")
    listed = ", ".join(f"{label} ({name})" for label, name in classes.names.items())
    console.print(f"Learned {as_text(listed)}. Saved as {as_text(out)}")


def measure(
    images: Annotated[
        list[Path],
        typer.Argument(metavar="IMAGE...", help="Image files, OME-Zarr stores, or folders."),
    ],
    labels: Annotated[
        list[Path],
        typer.Option(
            metavar="FILE...",
            help="Labels or polygons: a file for each image in order, one for all, or a folder "
            "that is matched by name.",
        ),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The table, as CSV.")],
    pieces: Annotated[
        bool, setting("--pieces", help="Measure each connected piece of a label by itself.")
    ] = False,
    per_channel: Annotated[
        bool, setting("--per-channel", help="Add the columns of every channel.")
    ] = False,
    through_planes: Annotated[
        bool, setting("--through-planes", help="In a stack, take a label for one 3-D object.")
    ] = False,
    correct: Annotated[
        bool, setting("--correct", help="Fit the camera's noise and blur together with h.")
    ] = False,
    noise: Annotated[
        float | None, setting(min=0, metavar="SD", help="With --correct: the measured noise.")
    ] = None,
    scales: Annotated[str, setting(metavar="A-B|auto", help="Default: 1-3.")] = "1-3",
    wavelet: Annotated[str, setting(metavar="NAME", help="Default: db2.")] = "db2",
    channel: ChannelOption = None,
    channel_axis: ChannelAxisOption = None,
    pixel_size: PixelSizeOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the table.")] = False,
) -> None:
    """Write one table with the area, place, h and c2 of each labelled object in each image."""
    chosen_scales = parse_scales(scales)
    if noise is not None and not correct:
        raise typer.BadParameter("It is used only with --correct.", param_hint="--noise")
    with reporting("Nothing was written.") as console:
        from napari_regularity.batch.measure import measure_files
        from napari_regularity.batch.segment import BatchConfig, parse_pixel_size
        from napari_regularity.measurement.objects import MeasureSettings

        settings = MeasureSettings(
            wavelet=wavelet,
            scales=cast("Scales", chosen_scales),
            channel=channel,
            correct=correct,
            noise=noise,
            per_channel=per_channel,
            per_plane=not through_planes,
        )
        config = BatchConfig({"channel_axis": channel_axis}, parse_pixel_size(pixel_size))
        count = failed = 0
        with progress_bar(console):
            for file in measure_files(
                images, labels, out, settings, config, pieces=pieces, overwrite=overwrite
            ):
                count, failed = count + file.n_rows, failed + file.failed
                status = "[bold red]failed[/]" if file.failed else "[green]done[/]"
                console.print(f"{status} {as_text(file.title)}")
                for message in file.messages:
                    console.print(f"    [yellow]{as_text(message)}[/]")
    if count:
        console.print(f"{count:,} rows. Table: {as_text(out)}")
    if failed or not count:
        raise typer.Exit(SOME_FAILED)
