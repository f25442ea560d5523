"""``napari-regularity measure``."""

from pathlib import Path
from typing import Annotated

import typer

from napari_regularity.cli.options import PixelSizeOption, scale_range, setting
from napari_regularity.cli.output import SOME_FAILED, progress_bar, reporting, shown

EXAMPLES = """Examples:

napari-regularity measure cells.tif --labels cells_cp_masks.tif --out cells.csv

napari-regularity measure scene.tif --labels fields.gpkg --out fields.csv --per-channel

napari-regularity measure wounds/ --labels results/ --out pieces.csv --pieces
"""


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
    channel: Annotated[
        int | None, setting(min=0, metavar="N", help="Use only this channel, counted from 0.")
    ] = None,
    channel_axis: Annotated[
        int | None, setting(metavar="N", help="Where the channels are, if a file does not say.")
    ] = None,
    pixel_size: PixelSizeOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the table.")] = False,
) -> None:
    """Write one table with the area, place, h and c2 of each labelled object in each image."""
    chosen_scales = scale_range(scales)
    if noise is not None and not correct:
        raise typer.BadParameter("It is used only with --correct.", param_hint="--noise")
    with reporting("Nothing was written.") as console:
        from napari_regularity.batch.measuring import measure_files
        from napari_regularity.batch.segmenting import Recipe, length_of
        from napari_regularity.pipeline.objects import MeasureSettings

        settings = MeasureSettings(
            wavelet=wavelet, scales=chosen_scales, channel=channel, correct=correct,  # type: ignore[arg-type]
            noise=noise, per_channel=per_channel, per_plane=not through_planes,
        )  # fmt: skip
        recipe = Recipe({"channel_axis": channel_axis}, length_of(pixel_size))
        count = failed = 0
        with progress_bar(console):
            for news in measure_files(
                images, labels, out, settings, recipe, pieces=pieces, overwrite=overwrite
            ):
                count, failed = count + news.n_rows, failed + news.failed
                status = "[bold red]failed[/]" if news.failed else "[green]done[/]"
                console.print(f"{status} {shown(news.title)}")
                for message in news.messages:
                    console.print(f"    [yellow]{shown(message)}[/]")
    if count:
        console.print(f"{count:,} rows. Table: {shown(out)}")
    if failed or not count:
        raise typer.Exit(SOME_FAILED)
