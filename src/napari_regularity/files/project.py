"""A study as a JSON file: images by relative path, strokes, classes, settings, calibration."""

import base64
import binascii
import json
import math
import os
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_regularity.files.atomic import PathLike, atomic_write
from napari_regularity.files.channels import ChannelSelection
from napari_regularity.files.settings import Json, from_record, to_record
from napari_regularity.images.source import Array, load_array
from napari_regularity.pipeline.classes import Classes

SUFFIX = ".regularity"
VERSION = 1

_KIND = "napari-regularity project"
_MAX_PIXELS = 2**32


@dataclass(frozen=True)
class PackedLabels:
    """Labels from 0 to 255, compressed, so that the strokes of many images take little memory."""

    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, labels: Array) -> "PackedLabels":
        packer, parts = zlib.compressobj(3), []
        for plane in (load_array(labels[at]) for at in np.ndindex(*labels.shape[:-2])):
            if plane.dtype != np.uint8 and not 0 <= plane.min() <= plane.max() <= 255:
                raise ValueError(f"Strokes must have labels from 1 to 255, not {plane.max()}.")
            parts.append(packer.compress(np.ascontiguousarray(plane, np.uint8).data))
        return cls(tuple(map(int, labels.shape)), b"".join([*parts, packer.flush()]))

    def unpacked(self) -> np.ndarray:
        size = math.prod(self.shape)
        values = bytearray(zlib.decompressobj().decompress(self.data, size + 1))
        return np.frombuffer(values, np.uint8).reshape(self.shape)


@dataclass(frozen=True)
class ProjectImage:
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
    strokes: PackedLabels | None = None  # they cover the image, perhaps with coarser pixels
    mask: PackedLabels | None = None

    @property
    def missing(self) -> list[Path]:
        return [path for path in self.paths if not path.exists()]


@dataclass(frozen=True)
class Project:
    images: tuple[ProjectImage, ...] = ()
    settings: Mapping[str, Json] = field(default_factory=dict)  # of `segment`, with any classes
    names: Mapping[int, str] = field(default_factory=dict)  # of the classes to paint
    colours: Mapping[int, str] = field(default_factory=dict)
    keeps_classes: bool = False  # those of `settings` were not learned from these strokes alone
    earlier: Classes | None = None  # that the strokes add to
    channels: ChannelSelection = field(
        default_factory=ChannelSelection
    )  # these three serve further images
    pixel_size: str = ""
    frame_interval: str = ""
    folder: Path | None = None
    current: int = 0  # the image that was open


def is_project(path: PathLike) -> bool:
    return Path(path).suffix.lower() == SUFFIX


def save_project(path: PathLike, project: Project) -> None:
    home = Path(path).absolute().parent.resolve()
    record = {
        "kind": _KIND,
        "version": VERSION,
        "classes": [
            {"label": n, "name": project.names.get(n), "colour": project.colours.get(n)}
            for n in sorted({*project.names, *project.colours})
        ],
        **_calibration_record(project),
        "folder": project.folder and _relative(project.folder, home),
        "current": project.current,
        "images": [_image_record(image, home) for image in project.images],
        "keeps_classes": project.keeps_classes,
        "earlier": project.earlier and to_record({"classes": project.earlier}),
        "settings": to_record(project.settings),
    }
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    with atomic_write(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_project(path: PathLike) -> Project:
    """Its paths are absolute. Images that are missing are no error here."""
    path = Path(path).absolute()
    try:
        record = json.loads(path.read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError):
        raise ValueError(f"{path.name} is not a project file, or it is cut short.") from None
    if not isinstance(record, dict) or record.get("kind") != _KIND:
        raise ValueError(f"{path.name} is not a project file.")
    if (version := record.get("version")) != VERSION:
        raise ValueError(
            f"{path.name} has version {version!r}, but this release reads version {VERSION}. "
            "Update napari-regularity."
        )
    try:
        return _project_in(record, path.parent.resolve())
    except KeyError as error:
        raise ValueError(f"{path.name} is damaged: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"{path.name} is damaged. {error}") from None


def _project_in(record: Json, home: Path) -> Project:
    classes = {int(each["label"]): each for each in record["classes"]}
    colours = {n: each["colour"] for n, each in classes.items() if each["colour"]}
    if not all(0 < label < 256 for label in classes):
        raise ValueError("The labels of classes must be from 1 to 255.")
    if not all(re.fullmatch("#[0-9a-fA-F]{6}", colour) for colour in colours.values()):
        raise ValueError("Colours must be written as #rrggbb.")
    images = tuple(_image_in(each, home) for each in record["images"])
    return Project(
        images,
        from_record(record["settings"]),
        {n: str(each["name"]) for n, each in classes.items() if each["name"]},
        colours,
        bool(record["keeps_classes"]),
        from_record(record["earlier"])["classes"] if record["earlier"] else None,
        folder=_absolute(record["folder"], home) if record["folder"] else None,
        current=min(max(0, int(record["current"])), max(0, len(images) - 1)),
        **_calibration_in(record),
    )


def _calibration_record(owner: Project | ProjectImage) -> dict[str, Json]:
    return {
        "channels": list(owner.channels.names),
        "decibels": owner.channels.decibels,
        "pixel_size": owner.pixel_size,
        "frame_interval": owner.frame_interval,
    }


def _calibration_in(record: Json) -> dict[str, Json]:
    channels = ChannelSelection(tuple(map(str, record["channels"])), bool(record["decibels"]))
    return {"channels": channels} | {k: str(record[k]) for k in ("pixel_size", "frame_interval")}


def _image_record(image: ProjectImage, home: Path) -> dict[str, Json]:
    plain = ("name", "joins", "position", "sample", "shape", "channel_axis")
    return {
        **{key: getattr(image, key) for key in plain},
        "paths": [_relative(path, home) for path in image.paths],
        **_calibration_record(image),
        "strokes": _packed_record(image.strokes),
        "mask": _packed_record(image.mask),
    }


def _image_in(record: Json, home: Path) -> ProjectImage:
    name, axis = str(record["name"]), record["channel_axis"]
    return ProjectImage(
        name,
        tuple(_absolute(text, home) for text in record["paths"]),
        str(record["joins"]),
        str(record["position"]),
        tuple(map(str, record["sample"])),
        tuple(map(int, record["shape"])),
        None if axis is None else int(axis),
        strokes=_packed_in(record["strokes"], name),
        mask=_packed_in(record["mask"], name),
        **_calibration_in(record),
    )


def _packed_record(packed: PackedLabels | None) -> Json:
    return packed and {"shape": packed.shape, "zlib": base64.b64encode(packed.data).decode()}


def _packed_in(record: Json, name: str) -> PackedLabels | None:
    if record is None:
        return None
    shape = tuple(map(int, record["shape"]))
    try:
        if len(shape) < 2 or min(shape) < 1 or math.prod(shape) > _MAX_PIXELS:
            raise ValueError(f"their shape is {shape}")
        packed = PackedLabels(shape, base64.b64decode(record["zlib"], validate=True))
        packed.unpacked()
    except (ValueError, binascii.Error, zlib.error) as error:
        raise ValueError(f"The strokes or the mask of {name} cannot be read: {error}.") from None
    return packed


def _relative(path: Path, home: Path) -> str:
    path = path.absolute().parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, home)).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def _absolute(text: str, home: Path) -> Path:
    return Path(os.path.normpath(home / text))
