"""Files of labels or polygons, laid on an image as its scribbles, mask, truth or objects."""

import operator
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from napari_regularity.files.alignment import align_labels
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import ImageFile
from napari_regularity.files.polygons import Feature, draw_items, place_polygons
from napari_regularity.files.readers.labels import read_label_image
from napari_regularity.files.readers.ome_zarr import whole_store
from napari_regularity.files.readers.polygons import is_polygons, read_polygons
from napari_regularity.files.resampling import resample
from napari_regularity.images.source import Array, load_array
from napari_regularity.legend import Legend, default_name
from napari_regularity.measurement.labels import ObjectsLike, Outline
from napari_regularity.measurement.regions import Table

# Columns that a table gains later, from its files and its units.
_MEASURED = re.compile(
    r"image|labels|group|sample|frame|plane|pixels|area_unit|length_unit|map_[xy]|[tzyx]|volume"
)
_COLOUR = re.compile("#[0-9a-f]{6}")
_MAX_COLOURS = 32
_IMAGEJ = (
    "ImageJ's ROIs are not read. Export a mask from Fiji, with Edit > Selection > Create Mask."
)
_AS_GEOJSON = "It is not read. Export the polygons as GeoJSON, from QuPath or QGIS."
# Annotations of other programs, and the export that helps.
UNREAD = {
    ".roi": _IMAGEJ,
    ".zip": f"Archives are not read: unpack a shapefile first. {_IMAGEJ}",
    **dict.fromkeys((".xml", ".ndpa", ".qpdata", ".kml", ".kmz", ".gml", ".fgb"), _AS_GEOJSON),
}


def read_labels(
    path: PathLike,
    like: ImageFile | None = None,
    *,
    position: str | None = None,
    classes: Mapping[int, str] | None = None,
) -> "Annotation":
    """Read a file of labels or polygons, and lay it on an image.

    Parameters
    ----------
    path
        A label image of any kind that `read_image` reads, or GeoJSON, a shapefile or a GeoPackage.
    like
        The image, from `read_image`. Labels count where they lie on it. Without it, a label image
        keeps its own shape.
    position
        The name of a layer, dataset or image in a file that holds several. It may also follow the
        file's name, as in ``"sites.gpkg/training"``. By default it is that of `like`.
    classes
        Names by label. The file's classes of these names get these labels.

    Returns
    -------
    Labels that serve as the `scribbles` or the `mask` of `segment` and `train`, the `labels` of
    `measure`, or the `truth` of `assess`. Their array is ``data``.

    Raises
    ------
    ValueError
        If the file cannot be read, or it is in doubt which pixels it means.
    """
    file, inner = split_path(path)
    if not file.exists():
        raise FileNotFoundError(f"{path} does not exist.")
    if (suffix := file.suffix.lower()) in UNREAD:
        raise ValueError(f"Cannot read {file.name}. {UNREAD[suffix]}")
    annotation: Annotation
    if not is_polygons(file):
        labels = read_label_image(file, position or inner, like)
        annotation = _align(labels, like or labels)
    elif like is None:
        raise ValueError(f"{file.name} holds polygons. Give the image that they lie on as like.")
    else:
        features = place_polygons(read_polygons(file, position or inner), like)
        annotation = PolygonAnnotation(file, like, features)
    return annotation if classes is None else join_classes([annotation], classes)[0]


def split_path(path: PathLike) -> tuple[Path, str | None]:
    """Split a path such as ``scan.h5/labels`` into its file, and the name of a part of that."""
    whole = whole_store(Path(path))
    file = next((parent for parent in whole.parents if parent.is_file()), None)
    return (file, whole.relative_to(file).as_posix()) if file else (whole, None)


@dataclass(frozen=True, eq=False)
class Annotation(ABC):
    """Labels on the pixels of an `image`. Its arrays are lazy if the image is large."""

    path: Path
    image: ImageFile
    # The label of each class by its name, where that is shared with other files.
    shared_labels: Mapping[str, int] | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def data(self) -> Array:
        """The label of each pixel, which is 0 where there is none."""

    @property
    @abstractmethod
    def names(self) -> Mapping[int, str]:
        """The name of each label in `data`, as far as the file states them."""

    @property
    @abstractmethod
    def mask(self) -> Array:
        """True wherever the file marks anything."""

    @property
    @abstractmethod
    def objects(self) -> ObjectsLike:
        """What `measure` gives a row each: the labels, or the polygons in their order."""

    @abstractmethod
    def stated_labels(self) -> dict[str, int | None]:
        """Return the name of each class, with its label if the file states one."""

    @abstractmethod
    def object_properties(self) -> Mapping[int, Mapping[str, object]]:
        """Return the ``class``, and what else the file states, for each label in `objects`."""

    @abstractmethod
    def resized(self, plane: tuple[int, ...]) -> Array:
        """Return `data` on a grid with this number of rows and of columns."""

    @property
    def known(self) -> Array | None:
        """False at the file's nodata, and where it does not reach. None if all is known."""
        return None

    @property
    def has_nodata(self) -> bool:
        """Whether the file marks unlabelled pixels otherwise than by 0."""
        return self.known is not None

    @property
    def legend(self) -> Legend:
        """The names of the classes, and their colours where the file states them."""
        return Legend({label: name for label, name in self.names.items() if label})

    @property
    def notes(self) -> list[str]:
        """What the user should know when it serves as scribbles or as a truth."""
        return []

    @property
    def truth(self) -> Array:
        """`data`, masked where it is not known and where the image is missing."""
        self.stated_labels()  # refuses polygons without classes
        image = self.image
        valid = [each for each in (self.known, image.mask()) if each is not None]
        if image.data.dtype.kind == "f":
            finite: Any = np.isfinite(image.data)
            valid.append(finite if image.channel_axis is None else finite.all(image.channel_axis))
        if not valid:
            return self.data
        hidden = ~reduce(operator.and_, valid)
        is_lazy = isinstance(self.data, da.Array) or isinstance(hidden, da.Array)
        return (da.ma if is_lazy else np.ma).masked_array(self.data, hidden)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data`, which is that of the image less its channels."""
        return self.image.shape

    def as_scribbles(self) -> "Annotation":
        """Return the labels with a class for each colour, if they were painted in colours."""
        return self

    def add_columns(self, table: Table) -> Table:
        """Return a table of `objects` with their properties, which never replace its columns."""
        properties = self.object_properties()
        rows = [properties.get(label, {}) for label in table["label"].tolist()]
        return table | {
            f"{key} (file)" if key in table or _MEASURED.fullmatch(key) else key: np.array(
                [row.get(key) for row in rows], object
            )
            for key in dict.fromkeys(key for row in rows for key in row)
        }

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.data, dtype)


@dataclass(frozen=True, eq=False)
class ImageAnnotation(Annotation):
    """The labels of a label image."""

    file: ImageFile
    values: Array  # as the file numbers them, and 0 where they are not `valid`
    valid: Array | None

    @cached_property
    def data(self) -> Array:
        if all(self._new_labels[old] == old for old in self._new_labels):
            return self.values
        renumber = partial(_renumber, self._new_labels, self.file.class_names, self.path.name)
        if isinstance(self.values, da.Array):
            return self.values.map_blocks(renumber, dtype=np.int32)
        return renumber(self.values)

    @property
    def names(self) -> Mapping[int, str]:
        return {self._new_labels[old]: name for old, name in self.file.class_names.items()}

    @property
    def mask(self) -> Array:
        return self.values != 0

    @property
    def objects(self) -> ObjectsLike:
        return self.values

    @property
    def known(self) -> Array | None:
        return self.valid

    def stated_labels(self) -> dict[str, int | None]:
        names = self.file.class_names
        return {name: label if label < 256 else None for label, name in names.items() if label > 0}

    def object_properties(self) -> Mapping[int, Mapping[str, object]]:
        return {label: {"class": name} for label, name in self.file.class_names.items()}

    def resized(self, plane: tuple[int, ...]) -> Array:
        steps = np.divide(self.shape[-2:], plane)
        return resample(
            self.data, np.column_stack([np.diag(steps), (steps - 1) / 2]), plane, lazy=True
        )

    @property
    def legend(self) -> Legend:
        names = super().legend.names
        return Legend(names, {n: name for n, name in names.items() if _COLOUR.fullmatch(name)})

    def as_scribbles(self) -> Annotation:
        if not self.file.rgb:
            return self
        values = load_array(np.unique(self.values[self.mask])).tolist()
        if len(values) > _MAX_COLOURS:
            raise ValueError(
                f"{self.path.name} has {len(values):,} colours, so they are not classes. Paint "
                "with a hard brush, on a layer of its own."
            )
        # Greys keep their levels as labels.
        names = {n: f"#{n & 0xFFFFFF:06x}" if n > 0xFFFF else default_name(n) for n in values}
        return replace(self, file=replace(self.file, class_names=names))

    @cached_property
    def _new_labels(self) -> dict[int, int]:
        shared, names = self.shared_labels or {}, self.file.class_names
        return {old: shared.get(name, old) if old > 0 else old for old, name in names.items()}


@dataclass(frozen=True, eq=False)
class PolygonAnnotation(Annotation):
    """The features of a file of polygons. If none has a class, all have the label 1."""

    features: Sequence[Feature]

    @cached_property
    def data(self) -> Array:
        return self.resized(self.shape[-2:])

    @property
    def names(self) -> Mapping[int, str]:
        return {label: name for name, label in self._labels.items()}

    @cached_property
    def mask(self) -> Array:
        parts = [(f, part) for f in self.features for part in f.parts]
        inside, ignored = (
            [(f.plane, p, 1) for f, p in parts if _is_ignore(f) is b] for b in (False, True)
        )
        mask = draw_items(inside, self.shape) != 0
        return mask & (draw_items(ignored, self.shape) == 0) if ignored else mask

    @property
    def objects(self) -> ObjectsLike:
        return [
            Outline(
                [ring[:, ::-1] - 0.5 for p in feature.parts if p.is_filled for ring in p.rings],
                tuple(index for index in feature.plane if index is not None),
            )
            for feature in self._filled_features
        ]

    @property
    def legend(self) -> Legend:
        labels = self._labels
        colours = {labels[f.name]: f.colour for f in self.features if f.colour and f.name in labels}
        return Legend(self.names, colours)

    @property
    def notes(self) -> list[str]:
        count = sum(not feature.name for feature in self.features)
        text = f"{count} polygon(s) of {self.path.name} have no class, and were left out."
        return [text] if count else []

    def stated_labels(self) -> dict[str, int | None]:
        if not self._has_classes:
            raise ValueError(
                f"No polygon in {self.path.name} has a class. Give each the property “class”, or "
                "a classification in QuPath."
            )
        return {f.name: f.label for f in self.features if f.name and not _is_left_out(f)}

    def object_properties(self) -> Mapping[int, Mapping[str, object]]:
        return {
            label: {**({"class": feature.name} if self._has_classes else {}), **feature.properties}
            for label, feature in enumerate(self._filled_features, 1)
        }

    def resized(self, plane: tuple[int, ...]) -> Array:
        zoom = np.divide(plane, self.shape[-2:])[::-1]
        # What is left out is drawn too, as 0, so that it makes a hole in a larger polygon.
        items = [
            (feature.plane, part, 0 if _is_left_out(feature) else self._labels.get(feature.name, 1))
            for feature in self.features
            if feature.name or not self._has_classes
            for part in feature.moved(partial(np.multiply, zoom)).parts
        ]
        return draw_items(items, (*self.shape[:-2], *plane))

    @cached_property
    def _has_classes(self) -> bool:
        return any(feature.name and not _is_left_out(feature) for feature in self.features)

    @cached_property
    def _labels(self) -> dict[str, int]:
        if not self._has_classes:
            return {}
        stated = self.stated_labels()
        shared = self.shared_labels or label_names(stated, {}, self.path.name)
        return {name: shared[name] for name in stated}

    @cached_property
    def _filled_features(self) -> list[Feature]:
        filled = (f for f in self.features if any(part.is_filled for part in f.parts))
        return [feature for feature in filled if not _is_ignore(feature)]


def join_classes(
    annotations: Sequence[Annotation], known: Mapping[int, str] | None = None
) -> list[Annotation]:
    """Renumber the classes of several files, so that each name has one label in all.

    A name among the `known` gets its label there. Files that name no classes keep their numbers.
    """
    stated: dict[str, int | None] = {}
    for annotation in annotations:
        stated |= {k: n for k, n in annotation.stated_labels().items() if stated.get(k) is None}
    source = ", ".join(dict.fromkeys(annotation.path.name for annotation in annotations[:5]))
    labels = label_names(stated, known or {}, source)
    return [replace(annotation, shared_labels=labels) for annotation in annotations]


def label_names(
    stated: Mapping[str, int | None], known: Mapping[int, str], source: str
) -> dict[str, int]:
    """Return each name's label: that among the `known`, the one `stated`, or the next free one."""
    by_name = {name.casefold(): label for label, name in known.items()}
    for name, label in stated.items():
        if label is not None and (label not in by_name.values() or name == default_name(label)):
            by_name.setdefault(name.casefold(), label)
    free = (n for n in range(1, 256) if n not in by_name.values())
    for name in sorted(stated, key=str.casefold):
        if name.casefold() not in by_name:
            by_name[name.casefold()] = next(free, 0)
    labels = {name: by_name[name.casefold()] for name in stated}
    if 0 in labels.values():
        raise ValueError(
            f"{source} has {len(stated)} classes. Give each polygon's class as the property "
            "“class”, and not a name of its own."
        )
    return labels


def _align(file: ImageFile, image: ImageFile) -> ImageAnnotation:
    values = file.data
    if values.dtype.kind == "f":
        finite = np.isfinite(values)
        if isinstance(finite, da.Array) or not finite.all():
            file = file.masked(finite)
    values, known = align_labels(values, file.mask(), file, image)
    if known is not None:
        values = np.where(known, values, values.dtype.type(0))
    return ImageAnnotation(file.path, image, file, values, known)


def _renumber(
    new_labels: Mapping[int, int], names: Mapping[int, str], source: str, values: np.ndarray
) -> np.ndarray:
    old, indices = np.unique(values, return_inverse=True)
    new = [new_labels.get(value, value) for value in old.tolist()]
    classes = {
        (n, names.get(value, "").casefold()) for value, n in zip(old.tolist(), new, strict=True)
    }
    if len(classes) > len(set(new)):
        raise ValueError(
            f"{source} names only some of its classes, and numbers them otherwise than the other "
            "files. Name them all."
        )
    return np.array(new, np.int32)[indices].reshape(values.shape)


def _is_left_out(feature: Feature) -> bool:
    """Return whether QuPath would leave a class out of its figures, as it does Region*."""
    return feature.name.endswith("*")


def _is_ignore(feature: Feature) -> bool:
    return feature.name.casefold() == "ignore*"
