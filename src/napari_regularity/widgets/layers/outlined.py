"""A shapes layer as a mask, as strokes or as a truth."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
from napari.layers import Shapes

from napari_regularity.arrays import Array
from napari_regularity.files.polygons import label_names
from napari_regularity.files.polygons_drawing import Shape, burnt
from napari_regularity.widgets.layers.resampling import assembled
from napari_regularity.widgets.layers.selection import Selection

CLASS_COLUMNS = ("name", "class", "classification", "label")

_TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)[:, None]


@dataclass(frozen=True, eq=False)
class Outlined:
    """Polygons of (row, column) in the pixels of a result, each with its plane or () for all."""

    shape: tuple[int, ...]
    polygons: tuple[tuple[tuple[int, ...], np.ndarray], ...]
    labels: tuple[int, ...]
    filled: tuple[bool, ...]  # false for a line
    names: Mapping[int, str] = field(default_factory=dict)
    nodata = None

    def in_order(self) -> list[tuple[tuple[int, ...], Shape, int]]:
        """Each one's plane, shape and label. Small ones come last, to lie over large ones."""
        items = zip(self.polygons, self.filled, self.labels, strict=True)
        found = [(at, Shape((v[:, ::-1] + 0.5,), is_filled), n) for (at, v), is_filled, n in items]
        return sorted(found, key=lambda item: -item[1].area)

    def read(self, *, lazy: bool = False) -> Array:
        items = self.in_order()
        return assembled(
            lambda index: burnt(items, [(part.start, part.stop) for part in index]),
            self.shape,
            np.uint8,
            lazy,
        )

    def fingerprint(self) -> Hashable:
        return self.labels, tuple((plane, vertices.tobytes()) for plane, vertices in self.polygons)


def outlined(
    role: str, layer: Shapes, selection: Selection, classes: Mapping[int, str]
) -> Outlined:
    """Only strokes and truths have classes, and only there do lines count."""
    image, has_classes = selection.layer, role in ("scribbles", "truth")
    padding = [0.0] * max(0, image.ndim - layer.ndim)
    labels, names = classes_in(layer, classes) if has_classes else ([1] * layer.nshapes, {})
    polygons, kept, filled = [], [], []
    for points, kind, label in zip(layer.data, layer.shape_type, labels, strict=True):
        is_filled = kind not in ("line", "path")
        if not (label and (has_classes or is_filled)):
            continue
        points = [image.world_to_data([*padding, *layer.data_to_world(p)]) for p in points]
        points = ((np.array(points) - selection.origin) / selection.factors)[:, selection.axes]
        vertices = points[:, -2:]
        if kind == "ellipse":
            a, b, _, d = vertices
            vertices = (b + d + np.cos(_TURN) * (b - a) + np.sin(_TURN) * (d - a)) / 2
        plane = () if padding else tuple(np.floor(points[0, :-2] + 0.5).astype(int).tolist())
        polygons.append((plane, vertices.round(3)))
        kept.append(label)
        filled.append(is_filled)
    if not (polygons or has_classes):
        raise ValueError(
            f"The {role} layer {layer.name} encloses nothing. Draw a rectangle, an ellipse or a "
            "polygon in it, or choose another layer."
        )
    planes, shape = {plane for plane, _ in polygons}, selection.shape
    if planes <= {()} or (len(planes) == 1 and not has_classes):
        shape, polygons = shape[-2:], [((), vertices) for _, vertices in polygons]
    return Outlined(shape, tuple(polygons), tuple(kept), tuple(filled), names)


def class_column(layer: Shapes) -> str | None:
    columns = {str(column).lower(): column for column in layer.features.columns}
    return next((columns[key] for key in CLASS_COLUMNS if key in columns), None)


def rename_in(layer: Shapes, names: Mapping[str, str]) -> None:
    """Shapes that bear a class's name follow it to its new one."""
    if names and (column := class_column(layer)) and layer.features[column].dtype.kind not in "iuf":
        new = {old.casefold(): name for old, name in names.items()}
        layer.features[column] = [new.get(str(v).casefold(), v) for v in layer.features[column]]


def classes_in(layer: Shapes, known: Mapping[int, str]) -> tuple[list[int], dict[int, str]]:
    """Each shape's label, by a column of its features or else by its colours, and their names."""
    if (column := class_column(layer)) is None:
        looks = list(map(tuple, np.c_[layer.face_color, layer.edge_color].round(3).tolist()))
        order = list(dict.fromkeys(looks))
        return [order.index(look) + 1 for look in looks], {}
    values = [None if v != v or v == "" else v for v in layer.features[column].tolist()]
    stated = [(None, None) if value is None else _stated(value) for value in values]
    labels = label_names({name: n for name, n in stated if name}, known, layer.name)
    return [labels.get(name or "", 0) for name, _ in stated], {n: k for k, n in labels.items()}


def _stated(value: object) -> tuple[str, int | None]:
    if isinstance(value, int | float):
        return f"class {value:g}", int(value) if value in range(1, 256) else None
    return str(value), None
