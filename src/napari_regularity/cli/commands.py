"""The commands ``train``, ``measure``, ``points`` and ``shares``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from napari_regularity.cli.options import (
    SOME_FAILED,
    ChannelAxisOption,
    ChannelOption,
    IgnoreOption,
    MinAreaOption,
    PixelSizeOption,
    RecursiveOption,
    ReplaceTableOption,
    TableOption,
    as_text,
    parse_classes,
    parse_scales,
    print_image,
    progress_bar,
    reporting,
    setting,
)

if TYPE_CHECKING:
    from napari_regularity.estimation.parameters import Scales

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
POINTS_EXAMPLES = """Examples:

napari-regularity points results --out points.csv

napari-regularity shares results --points points.csv --out shares.csv
"""

ResultsArgument = Annotated[
    Path, typer.Argument(metavar="RESULTS", help="The output folder of segment.")
]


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
    ignore: IgnoreOption = None,
    recursive: RecursiveOption = False,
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
        "ignored": parse_classes(ignore) if ignore else None,
    }
    with reporting() as console:
        from napari_regularity.batch.train import train_on_files

        settings = {name: value for name, value in given.items() if value is not None}
        with progress_bar(console):
            classes, notes = train_on_files(
                images, strokes, out, settings, pixel_size=pixel_size, recursive=recursive
            )
    for note in notes:
        console.print(f"[yellow]{as_text(note)}[/]")
    listed = ", ".join(f"{label} ({name})" for label, name in classes.names.items())
    console.print(f"Learned {as_text(listed)}. Saved as {as_text(out)}")


def measure(
    images: Annotated[
        list[Path],
        typer.Argument(metavar="IMAGE...", help="Image files, OME-Zarr stores, or folders."),
    ],
    out: TableOption,
    labels: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE...",
            help="Labels or polygons: a file for each image in order, one for all, or a folder "
            "that is matched by name. Without them, each image is measured whole.",
        ),
    ] = None,
    pieces: Annotated[
        bool, setting("--pieces", help="Measure each connected piece of a label by itself.")
    ] = False,
    classes: Annotated[
        list[str] | None,
        setting("--class", metavar="NAME", help="Keep only this class, by name or number."),
    ] = None,
    min_area: Annotated[
        float, setting(min=0, metavar="PIXELS", help="Leave out smaller objects.")
    ] = 0,
    shape: Annotated[bool, setting("--shape", help="Add measures of shape.")] = False,
    counts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of each image's number of objects.")
    ] = None,
    per_channel: Annotated[
        bool, setting("--per-channel", help="Add the columns of every channel.")
    ] = False,
    through_planes: Annotated[
        bool, setting("--through-planes", help="In a stack, take a label for one 3-D object.")
    ] = False,
    correct: Annotated[
        bool, setting("--correct/--no-correct", help="Take the sensor out of h.")
    ] = True,
    noise: Annotated[
        float | None, setting(min=0, metavar="SD", help="The noise, if it was measured.")
    ] = None,
    scales: Annotated[str, setting(metavar="A-B|auto", help="Default: auto.")] = "auto",
    wavelet: Annotated[str, setting(metavar="NAME", help="Default: haar.")] = "haar",
    channel: ChannelOption = None,
    channel_axis: ChannelAxisOption = None,
    pixel_size: PixelSizeOption = None,
    recursive: RecursiveOption = False,
    overwrite: ReplaceTableOption = False,
) -> None:
    """Write one table with the area, place, h and c2 of each image, or of its objects."""
    chosen_scales = parse_scales(scales)
    if classes and not labels:
        raise typer.BadParameter("It needs --labels.", param_hint="--class")
    if noise is not None and not correct:
        raise typer.BadParameter("It cannot go with --no-correct.", param_hint="--noise")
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
            pieces=pieces,
            min_area=min_area,
            shape=shape,
        )
        config = BatchConfig({"channel_axis": channel_axis}, parse_pixel_size(pixel_size))
        count = failed = 0
        with progress_bar(console):
            for file in measure_files(
                images,
                labels or (),
                out,
                settings,
                config,
                classes=classes or (),
                counts=counts,
                overwrite=overwrite,
                recursive=recursive,
            ):
                count, failed = count + file.n_rows, failed + (file.table is None)
                status = "[green]done[/]" if file.table else "[bold red]failed[/]"
                rows = f": {file.n_rows:,} rows" if file.n_rows > 1 else ""
                title = f"{status} {as_text(file.title)}{rows}"
                pairs = [f"labels: {file.labels}"] if file.labels else []
                print_image(console, title, pairs, file.messages)
    if count:
        console.print(f"{count:,} rows. Table: {as_text(out)}")
    if failed or not count:
        raise typer.Exit(SOME_FAILED)


def points(
    results: ResultsArgument,
    out: TableOption,
    count: Annotated[int, typer.Option(min=1, metavar="N", help="How many to draw.")] = 200,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Picks the sample.")] = 0,
) -> None:
    """Draw random points on a run's images. Enter each one's true class, and run shares."""
    with reporting("Nothing was written.") as console:
        from napari_regularity.batch.measure import check_new_table
        from napari_regularity.batch.points import draw_points
        from napari_regularity.files.writers.table import write_table

        if out.exists():
            raise FileExistsError(f"{out} exists, and may hold answers. Choose another name.")
        check_new_table(out, [], overwrite=False)
        with progress_bar(console):
            write_table(out, draw_points(results, count, seed))
    console.print(f"{count} points. Fill in the column answer of {as_text(out)}, from the top.")


def shares(
    results: ResultsArgument,
    points: Annotated[Path, typer.Option(metavar="FILE", help="The points, with their answers.")],
    out: TableOption,
    overwrite: ReplaceTableOption = False,
) -> None:
    """Write each class's corrected share and area, and the accuracy, with 95 % intervals."""
    with reporting("Nothing was written.") as console:
        from napari_regularity.batch.measure import check_new_table
        from napari_regularity.batch.points import estimate_from_file
        from napari_regularity.files.writers.table import write_table

        check_new_table(out, [points], overwrite)
        with progress_bar(console):
            write_table(out, table := estimate_from_file(results, points))
    for row, name in [*enumerate(table["name"]), (0, None)]:
        key = "share" if name else "accuracy"
        value, low, high = (table[key + end][row] for end in ("", "_low", "_high"))
        console.print(as_text(f"{name or 'Accuracy'}: {value:.1%} ({low:.1%} to {high:.1%})"))
    console.print(f"From {table['n_points'].sum()} points. Table: {as_text(out)}")
