"""Learned classes as plain values, for the settings file."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.enlargement import KERNELS, Enlargement
from napari_regularity.estimation.settings import Analysis, EstimationSettings
from napari_regularity.images.description import PixelSize, checked_names
from napari_regularity.methods.arguments import arguments_of, changed_in, check_names, settings_from
from napari_regularity.methods.base import Arrays, Model
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.classes import Learned, checked_colour
from napari_regularity.pipeline.origin import Origin, Portrait

Json: TypeAlias = Any  # as the json module has it

_KEYS = (
    "learned_with", "scales", "enlargement", "n_channels", "smoothness", "labels", "names", "flat",
    "parameters", "checksum", "colours", "pixel_size", "channel_names", "portraits", "needs",
)  # fmt: skip


def classes_record(learned: Learned) -> dict[str, Json]:
    scales = learned.analysis.scales
    frame = learned.settings.method, scales, learned.model.n_classes, learned.n_channels
    return {
        "learned_with": to_json(changed_in(learned.settings)),
        "scales": list(scales),
        "enlargement": asdict(learned.analysis.enlargement),
        "n_channels": learned.n_channels,
        "smoothness": float(learned.model.smoothness),
        "labels": list(learned.labels),
        "names": {str(label): name for label, name in learned.names.items()},
        "flat": [[list(colour), label] for colour, label in learned.flat.items()],
        **_parameters(frame, learned.model),
        **added_in_version_2(learned),
    }


def added_in_version_2(learned: Learned) -> dict[str, Json]:
    origin = learned.origin
    added = {
        "needs": learned.model.needs,
        "colours": {str(label): colour for label, colour in learned.colours.items()},
        "pixel_size": origin.pixel_size and str(origin.pixel_size),
        "channel_names": list(origin.channel_names or ()),
        "portraits": [{k: v.tolist() for k, v in vars(each).items()} for each in origin.portraits],
    }
    return {key: value for key, value in added.items() if value}


def learned_in(record: Json) -> Learned:
    try:
        learned = _learned(record)
    except KeyError as error:
        raise ValueError(f"Its classes lack the key {error}. Save them again.") from None
    except (AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"Its classes are damaged ({error}). Save them again.") from None
    labels = learned.labels
    if len(set(labels)) < len(labels) or not all(0 < n < 256 for n in learned.all_labels):
        raise ValueError("The labels of its classes must be distinct, and from 1 to 255.")
    return learned


def to_json(arguments: Mapping[str, object]) -> dict[str, Json]:
    """JSON has no tuples and no infinity."""
    return {name: _swap(value, math.inf, None) for name, value in arguments.items()}


def from_json(values: Mapping[str, Json]) -> dict[str, object]:
    usual = arguments_of(Settings())
    check_names(values, usual)
    return {
        name: _whole(_swap(value, None, math.inf) if usual[name] == math.inf else value)
        for name, value in values.items()
    }


def _learned(record: Json) -> Learned:
    check_names(record, _KEYS)
    settings = settings_from(**from_json(record["learned_with"]))
    finest, coarsest = map(int, EstimationSettings(scales=_whole(record["scales"])).scales)
    enlargement = Enlargement(
        float(np.clip(record["enlargement"]["factor"], 1, 16)),
        checks.choice("kernel", record["enlargement"]["kernel"], KERNELS),
    )
    options = settings.gamma, settings.weighting, settings.quantity, enlargement
    labels, n_channels = tuple(map(int, record["labels"])), int(record["n_channels"])
    arrays = {name: np.array(values) for name, values in record["parameters"].items()}
    frame = settings.method, (finest, coarsest), len(labels), n_channels
    if record["checksum"] != _checksum(frame, arrays):
        raise ValueError("Its classes were changed or damaged. Save them again.")
    if settings.n_classes != "auto":  # version 1 kept the default beside strokes
        settings = replace(settings, n_classes=max(2, len(labels)))
    smoothness = checks.not_negative("smoothness", record["smoothness"])
    return Learned(
        settings,
        Analysis(settings.wavelet, (finest, coarsest), *options),
        METHODS[settings.method].algorithm.from_arrays(len(labels), smoothness, arrays),
        labels,
        n_channels,
        {tuple(map(float, colour)): int(label) for colour, label in record["flat"]},
        {int(label): str(name) for label, name in record["names"].items() if name is not None},
        {int(label): checked_colour(text) for label, text in record.get("colours", {}).items()},
        Origin(
            PixelSize.of(size) if (size := record.get("pixel_size")) else None,
            checked_names(record.get("channel_names"), n_channels),
            [
                _portrait(each, min(4, coarsest - finest + 1))
                for each in record.get("portraits", ())
            ],
        ),
    )


def _portrait(record: Json, n_scales: int) -> Portrait:
    parts = [np.array(record[name], float) for name in ("levels", "amplitudes", "bursts")]
    levels, amplitudes, bursts = parts
    is_whole = levels.ndim == 2 and len(levels) == 3 and bursts.ndim == 1 and bursts.size
    is_finite = all(np.isfinite(part).all() for part in parts)
    if not (is_whole and is_finite and amplitudes.shape == (len(bursts), n_scales)):
        raise ValueError("The portraits of its classes are damaged. Save them again.")
    return Portrait(*parts)


@lru_cache(maxsize=1)  # a dock records the same model several times for each stroke
def _parameters(frame: tuple[object, ...], model: Model) -> dict[str, Json]:
    arrays = model.to_arrays()
    listed = {name: np.asarray(values).tolist() for name, values in arrays.items()}
    return {"parameters": listed, "checksum": _checksum(frame, arrays)}


def _checksum(frame: tuple[object, ...], arrays: Arrays) -> int:
    """Of what only a fit can give, so that damage shows now and not in the middle of a batch."""
    content = [
        (name, np.shape(values), np.ravel(values).astype(float).tolist())
        for name, values in sorted(arrays.items())
    ]
    return zlib.crc32(json.dumps([frame, content]).encode())


def _whole(value: Json) -> Json:
    """JSON does not tell 3 from 3.0, and some programs write the second."""
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and value < 256 else value


def _swap(value: object, old: object, new: object) -> object:
    if isinstance(value, tuple | list):
        return [_swap(item, old, new) for item in value]
    return new if value == old else value
