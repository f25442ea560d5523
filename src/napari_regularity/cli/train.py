"""``napari-regularity train``."""

from pathlib import Path
from typing import Annotated

import typer

from napari_regularity.cli.options import (
    ChannelAxisOption,
    ChannelOption,
    MinAreaOption,
    PixelSizeOption,
    scale_range,
    setting,
)
from napari_regularity.cli.output import progress_bar, reporting, shown

EXAMPLES = """Examples:

napari-regularity train a.tif b.tif --strokes a_strokes.tif b.geojson --out classes.json

napari-regularity train slides/ --strokes annotations/ --out classes.json

napari-regularity segment slides/ --settings classes.json --out results
"""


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
        "scales": scale_range(scales),
        "channel": channel,
        "channel_axis": channel_axis,
        "min_area": min_area,
    }
    with reporting() as console:
        from napari_regularity.batch.training import train_on_files

        settings = {name: value for name, value in given.items() if value is not None}
        with progress_bar(console):
            classes, notes = train_on_files(images, strokes, out, settings, pixel_size=pixel_size)
    for note in notes:
        console.print(f"[yellow]{shown(note)}[/]")
    listed = ", ".join(f"{label} ({name})" for label, name in classes.names.items())
    console.print(f"Learned {shown(listed)}. Saved as {shown(out)}")
