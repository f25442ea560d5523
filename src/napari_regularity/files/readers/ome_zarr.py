"""The reader of OME-Zarr images, versions 0.3 to 0.5 (Zarr formats 2 and 3)."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import zarr

from napari_regularity.files.image import ImageEntry, ImageFile, UnreadableImageError
from napari_regularity.files.layout import normalize_axes
from napari_regularity.files.readers.arrays import bare_array, unpack_values
from napari_regularity.images.geometry import Axis

_AXIS_TYPES = {"t": "time", "c": "channel"}


def whole_store(path: Path) -> Path:
    """Return the store for its metadata file, which a dialog gives in the place of a folder."""
    return path.parent if path.name in ("zarr.json", ".zattrs") else path


def is_store(path: Path) -> bool:
    """Return whether a folder is a Zarr group or array."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_bare_array(path: Path) -> bool:
    """Return whether a store is one array with no OME metadata around it."""
    try:
        return isinstance(open_store(path), zarr.Array)
    except Exception:  # reading it will say what is wrong
        return False


def open_store(path: Path) -> Any:
    """Open a Zarr group or array for reading."""
    # Not by a string, which Zarr would parse as a URL if it held "::" or "://".
    return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")


def axis_entry(name: str, unit: str | None = None) -> dict[str, str]:
    """Return the OME-Zarr description of an axis."""
    return {"name": name, "type": _AXIS_TYPES.get(name, "space")} | ({"unit": unit} if unit else {})


def store_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield a store's array or image, the fields of a plate, or bioformats2raw's series."""
    store = open_store(path)
    if isinstance(store, zarr.Array):
        yield ImageEntry(partial(_describe_array, path, store, channel_axis))
        return
    inner = list(_images_in(path))
    for place in inner:
        position = place.relative_to(path).as_posix() if len(inner) > 1 else ""
        yield ImageEntry(partial(_describe, place), position)


def label_stores(path: Path) -> dict[str, Path]:
    """Return by name the label images that the OME-Zarr image at `path` holds."""
    listed = _attributes(path / "labels").get("labels", ())
    inside = (name for name in listed if ".." not in Path(name).parts)
    return {name: path / "labels" / name for name in inside if is_store(path / "labels" / name)}


def _describe_array(path: Path, array: zarr.Array, channel_axis: int | None) -> ImageFile:
    """Read an array with the names and the packing that xarray gives it."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    image = bare_array(path, array, channel_axis, list(map(str, cast(list, names or []))))
    attributes: dict[str, Any] = dict(array.attrs)
    if "_ARRAY_DIMENSIONS" in attributes:
        attributes.setdefault("_FillValue", array.fill_value)
    return unpack_values(image, attributes)


def _images_in(path: Path) -> Iterator[Path]:
    attributes = _attributes(path)
    if "plate" in attributes:
        inner = [well["path"] for well in attributes["plate"].get("wells", ())]
    elif "well" in attributes:
        inner = [image["path"] for image in attributes["well"].get("images", ())]
    elif "bioformats2raw.layout" in attributes and "multiscales" not in attributes:
        inner = sorted((p.name for p in path.iterdir() if p.name.isdigit()), key=int)
    else:
        yield path
        return
    for name in inner:
        if ".." not in Path(name).parts and is_store(path / name):
            yield from _images_in(path / name)


def _describe(path: Path) -> ImageFile:
    group = open_store(path)
    attributes = _attributes(path)
    if not attributes.get("multiscales"):
        raise UnreadableImageError(
            "it has no OME-Zarr metadata. Give the path of an array inside it."
        )
    stated = attributes["multiscales"][0]
    if "axes" not in stated:
        raise UnreadableImageError("it names no axes. Convert it to OME-Zarr 0.4 or 0.5.")

    arrays = [group[dataset["path"]] for dataset in stated["datasets"]]
    multiscale = _completed(stated, [array.shape for array in arrays])
    shown = attributes.get("omero", {}).get("channels", ())
    names = [channel.get("label") for channel in shown]
    image = normalize_axes(path, "ome-zarr", arrays, _axes(multiscale), channel_names=names)
    ome = {"multiscales": [multiscale]} | {k: v for k, v in attributes.items() if k == "omero"}
    classes = {
        int(entry["label-value"]): str(name)
        for entry in attributes.get("image-label", {}).get("properties", ())
        if (name := entry.get("class") or entry.get("name")) and "label-value" in entry
    }
    return replace(image, ome=ome, class_names=classes)


def _attributes(path: Path) -> dict[str, Any]:
    """Read a group's attributes without Zarr, which is far slower on a plate's many groups."""
    if (path / "zarr.json").is_file():
        attributes = json.loads((path / "zarr.json").read_bytes()).get("attributes", {})
    else:
        attributes = (
            json.loads((path / ".zattrs").read_bytes()) if (path / ".zattrs").is_file() else {}
        )
    return attributes.get("ome", attributes)


def _completed(multiscale: dict[str, Any], shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    """Add the axis types and the scales that version 0.3 leaves out."""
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
            {"time": "t", "channel": "c"}.get(axis["type"], axis["name"].lower()),
            size,
            axis.get("unit"),
            float(start),
        )
        for axis, size, start in zip(multiscale["axes"], scale, offset, strict=True)
    ]
