"""Read OME-Zarr images, versions 0.3 to 0.5 (Zarr formats 2 and 3)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_regularity.files.image import (
    ImageFile,
    UnreadableImage,
    check_piece,
    check_size,
    chunked,
    without,
)
from napari_regularity.images.geometry import Axis, Grid

_AXIS_TYPES = {"t": "time", "c": "channel"}


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_bare_array(path: Path) -> bool:
    """Whether a store is one array with no OME metadata around it."""
    try:
        return isinstance(open_store(path), zarr.Array)
    except Exception:  # reading it will say what is wrong
        return False


def open_store(path: Path) -> Any:
    # Not by a string, which Zarr would parse as a URL if it held "::" or "://".
    return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")


def axis_entry(name: str, unit: str | None = None) -> dict[str, str]:
    """An axis as OME-Zarr describes it."""
    return {"name": name, "type": _AXIS_TYPES.get(name, "space")} | ({"unit": unit} if unit else {})


def read_ome_zarr(path: Path, group: zarr.Group) -> ImageFile:
    attributes = _attributes(group)
    if "plate" in attributes or "well" in attributes:
        raise UnreadableImage(
            "it is a plate or a well, not one image. Give its fields, such as plate.zarr/*/*/0."
        )
    if "bioformats2raw.layout" in attributes and "multiscales" not in attributes:
        first = read_ome_zarr(path / "0", open_store(path / "0"))
        note = f"Only the first image was read. For the next, give {path.name}/1."
        return replace(first, notes=(note,) if is_store(path / "1") else ())
    if not attributes.get("multiscales"):
        raise UnreadableImage("it has no OME-Zarr metadata. Give the path of an array inside it.")
    stated = attributes["multiscales"][0]
    if "axes" not in stated:
        raise UnreadableImage("it names no axes. Convert it to OME-Zarr 0.4 or 0.5.")

    arrays: list[Any] = [group[dataset["path"]] for dataset in stated["datasets"]]
    multiscale = _completed(stated, [array.shape for array in arrays])
    types = [axis.get("type") for axis in multiscale["axes"]]
    channel_axis = types.index("channel") if "channel" in types else None
    for array in arrays:
        check_size(array.shape, channel_axis)
        check_piece(array.chunks, array.dtype.itemsize)
    levels = tuple(chunked(array, array.chunks, channel_axis) for array in arrays)
    ome = {"multiscales": [multiscale]} | {k: v for k, v in attributes.items() if k == "omero"}
    grid = Grid(without(_axes(multiscale), channel_axis))
    return ImageFile(path, "ome-zarr", levels, grid, channel_axis, ome=ome)


def _attributes(group: zarr.Group) -> dict[str, Any]:
    attributes: dict[str, Any] = group.attrs.asdict()
    return attributes.get("ome", attributes)


def _completed(multiscale: dict[str, Any], shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    """With the axis types and the scales that version 0.3 leaves out."""
    axes = [axis_entry(axis) if isinstance(axis, str) else axis for axis in multiscale["axes"]]
    datasets = [
        {
            "coordinateTransformations": [
                {"type": "scale", "scale": np.divide(shapes[0], shape).tolist()}
            ],
            **dataset,
        }
        for dataset, shape in zip(multiscale["datasets"], shapes, strict=True)
    ]
    axes = [{"type": _AXIS_TYPES.get(axis["name"], "space"), **axis} for axis in axes]
    return {**multiscale, "axes": axes, "datasets": datasets}


def _axes(multiscale: dict[str, Any]) -> list[Axis]:
    scale, offset = np.ones(len(multiscale["axes"])), np.zeros(len(multiscale["axes"]))
    for holder in (multiscale["datasets"][0], multiscale):
        for step in holder.get("coordinateTransformations") or ():
            scale = scale * step.get("scale", 1.0)
            offset = offset * step.get("scale", 1.0) + step.get("translation", 0.0)
    return [
        Axis.stated(
            "t" if axis["type"] == "time" else axis["name"].lower(),
            size,
            axis.get("unit"),
            float(start),
        )
        for axis, size, start in zip(multiscale["axes"], scale, offset, strict=True)
    ]
