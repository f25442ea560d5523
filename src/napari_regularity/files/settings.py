"""Settings and learned classes as a small JSON file. docs/reference.md describes the format."""

import difflib
import json
import math
import zlib
from collections.abc import Collection, Mapping
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.enlargement import KERNELS, Enlargement
from napari_regularity.estimation.settings import Analysis, EstimationSettings
from napari_regularity.files.atomic import replacing
from napari_regularity.methods.base import Rule
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes, Learned
from napari_regularity.pipeline.result import Segmentation

VERSION = 1

_SETTINGS = [field.name for field in fields(Settings)]
_CLASSES = (
    "learned_with", "scales", "enlargement", "n_channels", "smoothness", "labels", "names", "flat",
    "parameters", "checksum",
)  # fmt: skip
_LARGEST_FILE = 50_000_000


def save_settings(path: str | PathLike[str], source: Segmentation | Mapping[str, Any]) -> None:
    """Save a result's settings and classes, or a dict of `segment`'s options, as JSON.

    Examples
    --------
    >>> save_settings(folder / "three.json", {"n_classes": 3, "method": "potts"})
    >>> load_settings(folder / "three.json")["method"]
    'potts'
    """
    record = to_record(source)
    lines = (f"  {json.dumps(key)}: {_text(value)}" for key, value in record.items())
    with replacing(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_settings(path: str | PathLike[str]) -> dict[str, Any]:
    """The keyword arguments for `segment` in a saved file, with ``classes`` if it has any."""
    path = Path(path)
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError("It is far too large.")
        # Given bytes, json finds the encoding and skips a byte-order mark.
        return from_record(json.loads(path.read_bytes(), object_pairs_hook=_without_repeats))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is not a settings file: it is not JSON ({error}).") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot use the settings in {path.name}. {error}") from None


def to_record(source: Segmentation | Mapping[str, Any]) -> dict[str, Any]:
    """The content of the file, as plain values."""
    if isinstance(source, Segmentation):
        source = asdict(source._learned.settings) | {"classes": source.classes}
    _check_keys(source, [*_SETTINGS, "classes"])
    settings = Settings(**{key: value for key, value in source.items() if key != "classes"})
    record = {"version": VERSION} | _plain(asdict(settings))
    if (classes := source.get("classes")) is not None:
        learned = classes._learned
        record["classes"] = {
            "learned_with": _plain(learned.settings.changed()),
            "scales": list(learned.analysis.scales),
            "enlargement": asdict(learned.analysis.enlargement),
            "n_channels": learned.n_channels,
            "smoothness": float(learned.rule.smoothness),
            "labels": list(learned.labels),
            "names": {str(label): name for label, name in learned.names.items()},
            "flat": [[list(colour), label] for colour, label in learned.flat.items()],
            "parameters": {k: np.asarray(v).tolist() for k, v in learned.rule.parameters.items()},
            "checksum": _checksum(learned),
        }
    return record


def from_record(record: Any) -> dict[str, Any]:
    """The keyword arguments for `segment` in the content of a file."""
    if not isinstance(record, dict):
        raise ValueError('It must hold an object such as {"version": 1, "method": "tv"}.')
    if (version := record.get("version", 1)) != VERSION:
        remedy = "Update napari-regularity." if checks.is_integer(version) else "Write it as 1."
        raise ValueError(
            f"Its version is {version!r}, but this release reads version {VERSION}. {remedy}"
        )
    _check_keys(record, [*_SETTINGS, "version", "classes"])
    settings = _settings({key: record[key] for key in _SETTINGS if key in record})
    arguments = {key: getattr(settings, key) for key in _SETTINGS if key in record}
    if record.get("classes") is not None:
        arguments["classes"] = Classes(_learned(record["classes"]))
        arguments["classes"]._learned.adjusted(settings)
    return arguments


def _learned(record: Any) -> Learned:
    try:
        _check_keys(record, _CLASSES)
        _check_keys(record["learned_with"], _SETTINGS)
        settings = _settings(record["learned_with"])
        finest, coarsest = map(int, EstimationSettings(scales=record["scales"]).scales)
        enlargement = Enlargement(
            float(np.clip(record["enlargement"]["factor"], 1, 16)),
            checks.choice("kernel", record["enlargement"]["kernel"], KERNELS),
        )
        options = settings.gamma, settings.weighting, settings.quantity, enlargement
        labels = tuple(map(int, record["labels"]))
        parameters = {key: np.array(value) for key, value in record["parameters"].items()}
        learned = Learned(
            settings,
            Analysis(settings.wavelet, (finest, coarsest), *options),
            Rule(len(labels), checks.not_negative("smoothness", record["smoothness"]), parameters),
            labels,
            int(record["n_channels"]),
            {tuple(map(float, colour)): int(label) for colour, label in record["flat"]},
            {int(label): str(name) for label, name in record["names"].items()},
        )
        if record["checksum"] != _checksum(learned):
            raise ValueError("Its classes were changed or damaged. Save them again.")
        if len(set(labels)) < len(labels) or not all(0 < n < 256 for n in learned.all_labels):
            raise ValueError("The labels of its classes must be distinct, and from 1 to 255.")
    except KeyError as error:
        raise ValueError(f"Its classes lack the key {error}. Save them again.") from None
    except (AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"Its classes are damaged ({error}). Save them again.") from None
    return learned


def _checksum(learned: Learned) -> int:
    """Of what only a fit can give, so that damage shows now and not in the middle of a batch."""
    parameters = sorted(learned.rule.parameters.items())
    content = [
        (key, np.shape(values), np.ravel(values).astype(float).tolist())
        for key, values in parameters
    ]
    frame = (
        learned.settings.method,
        learned.analysis.scales,
        learned.rule.n_classes,
        learned.n_channels,
    )
    return zlib.crc32(json.dumps([frame, content]).encode())


def _settings(values: dict[str, Any]) -> Settings:
    if "eta" in values:
        values = values | {"eta": _swap(values["eta"], None, math.inf)}
    return Settings(**{key: _whole(value) for key, value in values.items()})


def _whole(value: Any) -> Any:
    """JSON does not tell 3 from 3.0, and some programs write the second."""
    if isinstance(value, list):
        return [_whole(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and value < 256 else value


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """JSON has no tuples and no infinity."""
    return {key: _swap(value, math.inf, None) for key, value in values.items()}


def _swap(value: Any, old: Any, new: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_swap(item, old, new) for item in value]
    return new if value == old else value


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _check_keys(record: Mapping[str, Any], allowed: Collection[str]) -> None:
    for key in record:
        if key not in allowed:
            close = difflib.get_close_matches(str(key).lower(), allowed, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(allowed)}."
            raise ValueError(f"Unknown key {key!r}. {hint}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"The key {max(keys, key=keys.count)!r} stands twice.")
    return record
