"""The writer of results as OME-Zarr.

The metadata is written here because ome-zarr's writers take whole arrays, and would compute a lazy
result once for its labels and once more for its regularity.
"""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import numpy as np
import zarr

from napari_regularity.files.atomic import PathLike, atomic_write, check_suffix
from napari_regularity.files.image import ImageFile, drop_item, stack_axis_names
from napari_regularity.files.readers.ome_zarr import axis_entry, is_store, open_store
from napari_regularity.files.writers.pyramid import (
    FORMAT_VERSION,
    Level,
    Shape,
    WritableResult,
    class_names,
    create_levels,
    level_shapes,
    write_levels,
)
from napari_regularity.images.geometry import Axis, Grid, unit_in_meters, unit_name, unit_symbol
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint, stage

_LABELS = "texture"
_VERSION_KEY = "napari-regularity"


@dataclass(frozen=True)
class StoredLevels:
    """Read-only Dask arrays, finest first, as napari takes them for a multiscale layer."""

    labels: list[da.Array]
    regularity: list[da.Array]


def write_store(
    path: PathLike,
    result: WritableResult,
    grid: Grid | None = None,
    *,
    overwrite: bool = False,
    colors: Mapping[int, str] | None = None,
) -> StoredLevels:
    """Write an OME-Zarr 0.5 image of the regularity, with the labels in ``labels/texture``.

    `overwrite` replaces an earlier result, but never another file or store.
    """
    path = Path(path).absolute()
    check_suffix(path, "OME-Zarr", ".zarr")
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        if not (is_store(path) and _VERSION_KEY in open_store(path).attrs):
            raise FileExistsError(f"{path} exists and is not a result. Choose another name.")
        if not overwrite:
            raise FileExistsError(f"{path} exists already. Choose another name, or overwrite it.")
    shapes = level_shapes(result.labels.shape)
    grid = grid or Grid.plain(len(shapes[0]))
    # The standard puts time first. Swapping two axes undoes itself.
    order = (1, 0, 2, 3) if stack_axis_names(grid) == ["z", "t"] else tuple(range(len(shapes[0])))
    multiscale = _multiscale(grid, shapes, order)
    with atomic_write(path) as draft:
        root = _new_store(draft, 3)
        _write_pyramids(result, root, root, multiscale, shapes, colors, order)
    stored = open_store(path)
    labels, regularity = (
        [
            da.from_zarr(group[str(number)], name=False).transpose(order)
            for number in range(len(shapes))
        ]
        for group in (stored[f"labels/{_LABELS}"], stored)
    )
    return StoredLevels(labels, regularity)


def write_like_store(
    labels_path: Path,
    regularity_path: Path,
    result: WritableResult,
    image: ImageFile,
    colors: Mapping[int, str] | None = None,
) -> list[Level]:
    """Write the results of an OME-Zarr image with its version, levels and transformations.

    Readers look for labels inside their image, so the first store holds the image too.
    Returns the levels of the labels.
    """
    zarr_format = open_store(image.path).metadata.zarr_format
    source = image.ome["multiscales"][0]
    datasets = [{**dataset, "path": str(n)} for n, dataset in enumerate(source["datasets"])]
    root = _new_store(labels_path, zarr_format)
    with stage(0.0, 0.02):
        for old, new in zip(source["datasets"], datasets, strict=True):
            _copy_tree(image.path / old["path"], labels_path / new["path"])
    whole = {**source, "datasets": datasets}
    _set_attributes(root, image.ome | {"multiscales": [whole]})
    shapes = [drop_item(level.shape, image.channel_axis) for level in image.levels]
    # The results lie in the store as its image does, whatever the order of its axes.
    order = image.stored_order or tuple(range(image.data.ndim))
    channels = None if image.channel_axis is None else order[image.channel_axis]
    stored = np.argsort(drop_item(order, image.channel_axis)).tolist()
    with stage(0.02, 1.0):
        regularity = _new_store(regularity_path, zarr_format)
        return _write_pyramids(
            result, root, regularity, _drop_axis(whole, channels), shapes, colors, stored
        )


def _copy_tree(source: Path, target: Path) -> None:
    """Copy a folder. Through links, editing the result would change its input."""
    target.mkdir()
    for entry in source.iterdir():
        checkpoint()
        (_copy_tree if entry.is_dir() else shutil.copyfile)(entry, target / entry.name)


def _new_store(path: Path, zarr_format: Literal[2, 3]) -> zarr.Group:
    return zarr.create_group(
        zarr.storage.LocalStore(path),
        zarr_format=zarr_format,
        attributes={_VERSION_KEY: {"version": FORMAT_VERSION}},
    )


def _set_attributes(group: zarr.Group, attributes: Mapping[str, Any]) -> None:
    """Set a group's OME attributes: version 0.4 for Zarr format 2, or 0.5, nested, for 3."""
    if group.metadata.zarr_format == 3:
        group.attrs["ome"] = {"version": "0.5", **attributes}
        return
    for key, value in attributes.items():
        if key == "multiscales":
            value = [{**value[0], "version": "0.4"}]
        group.attrs[key] = {**value, "version": "0.4"} if key == "image-label" else value


def _write_pyramids(
    result: WritableResult,
    labels_parent: zarr.Group,
    regularity: zarr.Group,
    multiscale: dict[str, Any],
    shapes: Sequence[Shape],
    colors: Mapping[int, str] | None,
    order: Sequence[int] | None = None,
) -> list[Level]:
    names = [axis["name"] for axis in multiscale["axes"]]
    listing = labels_parent.create_group("labels")
    labels = listing.create_group(_LABELS)
    levels = create_levels(labels, shapes, np.uint8, names, order)
    write_levels(result, levels, create_levels(regularity, shapes, np.float32, names, order))
    classes = {label: name for label, name in class_names(result).items() if label}
    legend = {
        "source": {"image": "../../"},
        "colors": [
            {"label-value": n, "rgba": [*Legend(colours=colors or {}).rgb(n), 255]} for n in classes
        ],
        "properties": [{"label-value": n, "name": name} for n, name in classes.items()],
    }
    _set_attributes(regularity, {"multiscales": [{**multiscale, "name": "regularity"}]})
    _set_attributes(listing, {"labels": [_LABELS]})
    _set_attributes(
        labels, {"multiscales": [{**multiscale, "name": _LABELS}], "image-label": legend}
    )
    return levels


def _drop_axis(multiscale: dict[str, Any], axis: int | None) -> dict[str, Any]:
    """Return the geometry of a multiscale image, less one axis."""

    def placement(holder: dict[str, Any]) -> dict[str, Any]:
        steps = [
            {k: list(drop_item(v, axis)) if isinstance(v, list) else v for k, v in step.items()}
            for step in holder.get("coordinateTransformations") or ()
        ]
        return {"coordinateTransformations": steps} if steps else {}

    return {
        "axes": list(drop_item(multiscale["axes"], axis)),
        "datasets": [{"path": d["path"], **placement(d)} for d in multiscale["datasets"]],
        **placement(multiscale),
    }


def _multiscale(grid: Grid, shapes: Sequence[Shape], order: Sequence[int]) -> dict[str, Any]:
    """Describe a pyramid whose axes are stored in this `order`."""
    ndim = len(shapes[0])
    if len(grid.axes) != ndim:
        raise ValueError(f"The grid has {len(grid.axes)} axes, but the result has {ndim}.")
    if ndim > 4:
        raise ValueError(
            f"OME-Zarr holds planes along time and depth only, but the result has {ndim - 2} such "
            "axes. Segment one part of the stack at a time."
        )
    grid = Grid(tuple(grid.axes[n] for n in order))
    shapes = [tuple(shape[n] for n in order) for shape in shapes]
    names = "tyx" if ndim == 3 and grid.axes[0].name == "t" else "tzyx"[-ndim:]
    scale, offset = np.array([(axis.scale, axis.offset) for axis in grid.axes], float).T
    datasets = []
    for number, shape in enumerate(shapes):
        size = scale * np.divide(shapes[0], shape)
        steps = [
            {"type": "scale", "scale": size.tolist()},
            # Coordinates are those of pixel centres.
            {"type": "translation", "translation": (offset + (size - scale) / 2).tolist()},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": steps})
    axes = [axis_entry(n, _fitting_unit(n, axis)) for n, axis in zip(names, grid.axes, strict=True)]
    return {"axes": axes, "datasets": datasets}


def _fitting_unit(name: str, axis: Axis) -> str | None:
    """Return the axis's unit, if it is a standard one of time for "t", or else of length."""
    unit = unit_name(axis.unit)
    return unit if unit_symbol(unit) and (unit_in_meters(unit) is None) == (name == "t") else None
