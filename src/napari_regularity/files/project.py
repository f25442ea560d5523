"""A study as a JSON file: images by relative path, scribbles, classes, settings and calibration."""

import base64
import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Annotated, TypeAlias, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, Field, PositiveInt, ValidationError

from napari_regularity.files.atomic import PathLike, atomic_write
from napari_regularity.files.channels import ChannelSelection
from napari_regularity.files.settings import Json, from_record, to_record
from napari_regularity.images.source import Array, load_array
from napari_regularity.legend import Legend
from napari_regularity.pipeline.classes import Classes, check_colour
from napari_regularity.pipeline.places import resume

SUFFIX = ".regularity"
VERSION = 2

_KIND = "napari-regularity project"
_MAX_FILE_BYTES = 2**28
_MAX_SIDE = 16384  # of strokes or a mask; on a larger image they have coarser pixels
_MAX_PIXELS = 2**36  # of all strokes and masks together
_PIECE = 2**16  # bytes that are decompressed at a time


@dataclass(frozen=True)
class PackedLabels:
    """Labels from 0 to 255, compressed, so that the scribbles of many images take little memory."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, labels: Array) -> "PackedLabels":
        """Compress labels plane by plane, so that lazy ones are never in memory whole."""
        packer, parts = zlib.compressobj(3), []
        for plane in (load_array(labels[index]) for index in np.ndindex(*labels.shape[:-2])):
            if plane.dtype != np.uint8 and not 0 <= plane.min() <= plane.max() <= 255:
                raise ValueError(f"Strokes must have labels from 1 to 255, not {plane.max()}.")
            parts.append(packer.compress(np.ascontiguousarray(plane, np.uint8).data))
        return cls(tuple(map(int, labels.shape)), b"".join([*parts, packer.flush()]))

    def unpacked(self) -> np.ndarray:
        """Return the labels as an array. Its empty parts are never written, and take no memory."""
        values, start = np.zeros(math.prod(self.shape), np.uint8), 0
        for piece in self.pieces():
            if piece.max():
                values[start : start + piece.size] = piece
            start += piece.size
        return values.reshape(self.shape)

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the labels piece by piece, and raise ValueError unless they fill the shape."""
        unpacker, left = zlib.decompressobj(), math.prod(self.shape)
        for start in range(0, len(self.data), _PIECE):
            data = self.data[start : start + _PIECE]
            while left >= 0 and (piece := unpacker.decompress(data, _PIECE)):
                data, left = unpacker.unconsumed_tail, left - len(piece)
                if left >= 0:
                    yield np.frombuffer(piece, np.uint8)
        if left:
            raise ValueError(f"they do not have the shape {self.shape}")

    def covers(self, shape: tuple[int, ...]) -> bool:
        """Return whether they can lie on an image of this shape. One plane may serve all."""
        is_within = all(own <= n for own, n in zip(self.shape[-2:], shape[-2:], strict=False))
        return is_within and self.shape[:-2] in ((), shape[:-2])


@dataclass(frozen=True)
class Painting:
    """Strokes and a mask, with the shape and fingerprint of the image that they were painted on."""

    shape: tuple[int, ...]
    fingerprint: str  # version 1 has none
    scribbles: PackedLabels | None = None
    mask: PackedLabels | None = None

    @property
    def by_role(self) -> dict[str, PackedLabels]:
        """The "mask" and the "scribbles", if it has them."""
        both = {"mask": self.mask, "scribbles": self.scribbles}
        return {role: labels for role, labels in both.items() if labels}

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Return whether it can lie on an image of this shape."""
        return self.shape in ((), shape) and all(
            each.covers(shape) for each in self.by_role.values()
        )


@dataclass(frozen=True)
class ProjectImage:
    """One image of a project: where it is, how to read it, and what is painted on it."""

    name: str
    paths: tuple[Path, ...] = ()  # none for an image that came from no file
    joins: str = ""  # "layers" if each file is opened alone, as one channel
    position: str = ""
    sample: tuple[str, ...] = ()  # napari's plugin and key, for one of its samples
    shape: tuple[int, ...] = ()  # less its channels; by this it is known again
    channel_axis: int | None = None
    channels: ChannelSelection = field(default_factory=ChannelSelection)
    pixel_size: str = ""  # as typed, and so in the place of the file's
    frame_interval: str = ""
    scribbles: PackedLabels | None = None  # they cover the image, perhaps with coarser pixels
    mask: PackedLabels | None = None
    z_step: str = ""
    group: str = ""  # Without one, a run takes the group and its sample from the folders.
    group_sample: str = ""  # such as an animal or a well
    fingerprint: str = ""  # of the pixels that those two were painted on
    held: tuple[Painting, ...] = ()  # painted on other pixels, and kept until the user decides

    @property
    def paintings(self) -> list[Painting]:
        """All that is painted: first what counts, and then what is held back."""
        own = Painting(self.shape, self.fingerprint, self.scribbles, self.mask)
        return [each for each in (own, *self.held) if each.by_role]

    @property
    def missing(self) -> list[Path]:
        """The files of this image that do not exist."""
        return [path for path in self.paths if not path.exists()]


@dataclass(frozen=True)
class CheckedImage:
    """What the answers of a check by points know their image by, wherever it has moved."""

    file: str  # without its folder; "" if the image came from no file
    shape: tuple[int, ...]
    fingerprint: str


# For each pixel, its true label, or 0 if it was skipped, and the name that the class had then.
Answers: TypeAlias = Mapping[tuple[int, ...], tuple[int, str]]


@dataclass(frozen=True)
class Project:
    """The content of a project file. Of its attributes, only `settings` is public."""

    images: tuple[ProjectImage, ...] = ()
    settings: Mapping[str, Json] = field(default_factory=dict)  # of `segment`, with any classes
    legend: Legend = field(default_factory=Legend)  # of the classes to paint
    keeps_classes: bool = False  # those of `settings` label every image unchanged
    keeps_strokes: bool = False  # beside those, painted pixels keep their labels
    earlier: Classes | None = None  # that the scribbles add to
    previous: Classes | None = None  # the latest that were learned from them, with their history
    # These three serve further images.
    channels: ChannelSelection = field(default_factory=ChannelSelection)
    pixel_size: str = ""
    frame_interval: str = ""
    folder: Path | None = None
    current: int = 0  # the image that was open
    z_step: str = ""  # for further images
    control: str = ""  # the group that the others are compared with
    answers: Mapping[CheckedImage, Answers] = field(default_factory=dict)


_Owner = TypeVar("_Owner", Project, ProjectImage)


class _ClassRecord(BaseModel):
    label: int = Field(ge=1, le=255)
    name: str | None
    colour: Annotated[str, AfterValidator(check_colour)] | None
    ignored: bool = False


class _HistoryRecord(BaseModel):
    order: dict[str, Json] | None  # of the strokes
    classes: dict[str, Json] | None  # unless they are those of the settings


class _LabelsRecord(BaseModel):
    shape: tuple[PositiveInt, ...] = Field(min_length=2)
    zlib: str  # in Base64


class _CalibrationRecord(BaseModel):
    channels: tuple[str, ...]
    decibels: bool
    pixel_size: str
    frame_interval: str
    z_step: str = ""


class _PaintingRecord(BaseModel):
    shape: tuple[int, ...]
    fingerprint: str = ""
    strokes: _LabelsRecord | None
    mask: _LabelsRecord | None


class _ImageRecord(_CalibrationRecord, _PaintingRecord):
    name: str
    paths: list[str]
    joins: str
    position: str
    sample: tuple[str, ...]
    channel_axis: int | None
    group: str = ""
    group_sample: str = ""
    held: list[_PaintingRecord] = []


class _AnswersRecord(BaseModel):
    file: str
    shape: tuple[int, ...]
    fingerprint: str
    points: list[tuple[tuple[int, ...], Annotated[int, Field(ge=0, le=255)], str]]


class _ProjectRecord(_CalibrationRecord):
    """The file, less its kind and version. `files.settings` checks the settings and classes.

    Here and in `_ImageRecord`, the keys that version 2 added have defaults, which is all the
    migration that version 1 needs. A key is copied to and from the attribute of its name, unless
    it is converted.
    """

    classes: list[_ClassRecord]
    folder: str | None
    current: int
    images: list[_ImageRecord]
    control: str = ""
    answers: list[_AnswersRecord] = []
    keeps_classes: bool
    keeps_strokes: bool = False
    earlier: dict[str, Json] | None
    history: _HistoryRecord | None = None
    settings: dict[str, Json]


def is_project(path: PathLike) -> bool:
    """Return whether a path has the suffix of a project file."""
    return Path(path).suffix.lower() == SUFFIX


def save_project(path: PathLike, project: Project) -> None:
    """Write a project whole or not at all, with its paths relative to the file."""
    home, legend = Path(path).absolute().parent.resolve(), project.legend
    converted = {
        "classes": [
            {
                "label": n,
                "name": legend.names.get(n),
                "colour": legend.colours.get(n),
                "ignored": n in legend.ignored,
            }
            for n in legend.labels
        ],
        **_channels_record(project.channels),
        "folder": project.folder and _relative(project.folder, home),
        "images": [_image_record(image, home) for image in project.images],
        "answers": [
            vars(image) | {"points": [(pixel, *answer) for pixel, answer in answers.items()]}
            for image, answers in project.answers.items()
        ],
        "earlier": project.earlier and to_record({"classes": project.earlier}),
        "history": _history_record(project),
        "settings": to_record(project.settings),
    }
    record = {"kind": _KIND, "version": VERSION} | _to_record(project, _ProjectRecord, converted)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    with atomic_write(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_project(path: PathLike) -> Project:
    """Read a project file. Its ``settings`` are the keyword arguments for `segment`.

    Paths come back absolute, and images that are missing are no error here.
    """
    path = Path(path).absolute()
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise ValueError(f"{path.name} is larger than the limit of 256 MiB for a project.")
    try:
        record = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        raise ValueError(f"{path.name} is not a project file, or it is cut short.") from None
    if not isinstance(record, dict) or record.get("kind") != _KIND:
        raise ValueError(f"{path.name} is not a project file.")
    if (version := record.get("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"{path.name} has version {version!r}, but this release reads versions 1 to {VERSION}. "
            "Update napari-regularity."
        )
    try:
        return _parse_project(_ProjectRecord.model_validate(record), path.parent.resolve())
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        cause = f"it lacks {key!r}" if first["type"] == "missing" else f"{key}: {first['msg']}"
        raise ValueError(f"{path.name} is damaged: {cause.rstrip('.')}.") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path.name} is damaged. {error}") from None


def _parse_project(record: _ProjectRecord, home: Path) -> Project:
    _check_sizes(record.images)
    earlier = from_record(record.earlier).get("classes") if record.earlier else None
    settings = from_record(record.settings)
    return _from_record(
        record,
        Project,
        images=tuple(_parse_image(each, home) for each in record.images),
        settings=settings,
        legend=Legend(
            {each.label: each.name for each in record.classes if each.name},
            {each.label: each.colour for each in record.classes if each.colour},
            frozenset(each.label for each in record.classes if each.ignored),
        ),
        answers={
            CheckedImage(each.file, each.shape, each.fingerprint): {
                pixel: (label, name) for pixel, label, name in each.points
            }
            for each in record.answers
        },
        earlier=earlier,
        previous=_parse_history(record, settings.get("classes"), earlier),
        channels=ChannelSelection(record.channels, record.decibels),
        folder=_absolute(record.folder, home) if record.folder else None,
        current=max(0, min(record.current, len(record.images) - 1)),
    )


def _check_sizes(images: Sequence[_ImageRecord]) -> None:
    """Refuse strokes and masks that claim more than any viewer makes, before any is decoded."""
    total = 0
    for image in images:
        for painting in (image, *image.held):
            for shape in (each.shape for each in (painting.strokes, painting.mask) if each):
                total += math.prod(shape)
                if max(shape[-2:]) > _MAX_SIDE or total > _MAX_PIXELS:
                    raise ValueError(
                        f"The strokes or the mask of {image.name} have the shape {shape}. The "
                        f"limits are {_MAX_SIDE:,} pixels a side, and {_MAX_PIXELS:,} in a project."
                    )


def _parse_history(
    record: _ProjectRecord, classes: Classes | None, earlier: Classes | None
) -> Classes | None:
    """Return the classes that further strokes go on from. Version 1 has them without an order."""
    history = record.history
    if history and history.classes:
        classes = from_record(history.classes).get("classes")
    is_of_strokes = history or (not record.keeps_classes and any(i.strokes for i in record.images))
    if not (is_of_strokes and classes and classes.fitted.method.needs_strokes):
        return None
    return resume(classes, history and history.order, earlier)


def _history_record(project: Project) -> Json:
    previous, current = project.previous, project.settings.get("classes")
    if previous is None or (history := previous.fitted.history) is None:
        return None
    is_current = current and current.fitted.model is previous.fitted.model
    return {
        "order": history.to_record() if history.scribbles else None,
        "classes": None if is_current else to_record({"classes": previous}),
    }


def _parse_image(record: _ImageRecord, home: Path) -> ProjectImage:
    own = _parse_painting(record, record.name)
    return _from_record(
        record,
        ProjectImage,
        paths=tuple(_absolute(text, home) for text in record.paths),
        channels=ChannelSelection(record.channels, record.decibels),
        scribbles=own.scribbles,
        mask=own.mask,
        held=tuple(_parse_painting(each, record.name) for each in record.held),
    )


def _parse_painting(record: _PaintingRecord, name: str) -> Painting:
    labels = (_parse_labels(each, name, record.shape) for each in (record.strokes, record.mask))
    return Painting(record.shape, record.fingerprint, *labels)


def _parse_labels(
    record: _LabelsRecord | None, name: str, image_shape: tuple[int, ...] = ()
) -> PackedLabels | None:
    if record is None:
        return None
    try:
        packed = PackedLabels(record.shape, base64.b64decode(record.zlib, validate=True))
        if image_shape and not packed.covers(image_shape):
            raise ValueError(f"their shape is {record.shape}, and that of the image {image_shape}")
        for _ in packed.pieces():
            pass
    except (ValueError, zlib.error) as error:
        raise ValueError(f"The strokes or the mask of {name} cannot be read: {error}.") from None
    return packed


def _from_record(record: BaseModel, kind: type[_Owner], **converted: Json) -> _Owner:
    """Build a project or an image. What is not `converted` is the record's key of that name."""
    names = {each.name for each in fields(kind)}
    return kind(**{key: value for key, value in record if key in names} | converted)


def _to_record(owner: object, kind: type[BaseModel], converted: dict[str, Json]) -> dict[str, Json]:
    """Return the keys of a record. What is not `converted` is the attribute of that name."""
    return {
        key: converted[key] if key in converted else getattr(owner, key)
        for key in kind.model_fields
    }


def _channels_record(channels: ChannelSelection) -> dict[str, Json]:
    return {"channels": list(channels.names), "decibels": channels.decibels}


def _image_record(image: ProjectImage, home: Path) -> dict[str, Json]:
    converted = {
        "paths": [_relative(path, home) for path in image.paths],
        **_channels_record(image.channels),
        **_painting_record(image),
        "held": [_painting_record(each) for each in image.held],
    }
    return _to_record(image, _ImageRecord, converted)


def _painting_record(owner: Painting | ProjectImage) -> dict[str, Json]:
    labels = {"strokes": _packed_record(owner.scribbles), "mask": _packed_record(owner.mask)}
    return _to_record(owner, _PaintingRecord, labels)


def _packed_record(packed: PackedLabels | None) -> Json:
    return packed and {"shape": packed.shape, "zlib": base64.b64encode(packed.data).decode()}


def _relative(path: Path, home: Path) -> str:
    path = path.absolute().parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, home)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def _absolute(text: str, home: Path) -> Path:
    return Path(os.path.normpath(home / text))
