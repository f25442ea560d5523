"""Settings and fitted classes as a small JSON file. docs/reference.md describes the format."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.parameters import (
    KERNELS,
    Enlargement,
    EstimationSettings,
    WaveletParameters,
)
from napari_regularity.files.atomic import atomic_write
from napari_regularity.images.geometry import PixelSize, check_channel_names
from napari_regularity.images.pixels import Exposure
from napari_regularity.images.zoom import BANDS
from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import (
    changed_arguments,
    check_names,
    make_settings,
    settings_to_arguments,
)
from napari_regularity.methods.base import Arrays, Model
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import MAX_CLASSES, Settings
from napari_regularity.pipeline.adaptation import (
    MAX_BLOCKS,
    MAX_REFERENCES,
    Reference,
    count_features,
)
from napari_regularity.pipeline.classes import Classes, FittedClasses, check_colour, fitted_classes
from napari_regularity.pipeline.provenance import MAX_STATISTICS, ImageStatistics, Provenance
from napari_regularity.pipeline.result import Segmentation

Json: TypeAlias = Any  # as the json module has it
Saveable: TypeAlias = Segmentation | Classes | Mapping[str, object]

_KEYS = (
    "learned_with", "scales", "enlargement", "n_channels", "smoothness", "labels", "names", "flat",
    "parameters", "checksum", "colours", "pixel_size", "channel_names", "portraits", "needs",
    "references", "ignored",
)  # fmt: skip
VERSION = 3
_ALWAYS_WRITTEN = (
    "wavelet", "scales", "gamma", "weighting", "quantity", "calibrate", "channel", "n_classes",
    "method", "smoothness", "thresholds", "min_area", "brightness", "orientation", "rho", "eta",
)  # fmt: skip
# Versions 1 and 2 leave out or spell out these defaults, which have changed since.
_OLD_DEFAULTS = {"method": "tv", "scales": [1, 4]}
_LARGEST_FILE = 50_000_000
_MAX_CHANNELS, _MAX_FLAT_COLOURS = 100_000, 10_000


def save_settings(path: str | PathLike[str], source: Saveable) -> None:
    """Save a result's settings and classes, the classes of `train`, or a dict of options, as JSON.

    Examples
    --------
    >>> save_settings(folder / "three.json", {"n_classes": 3, "method": "potts"})
    >>> load_settings(folder / "three.json")["method"]
    'potts'
    """
    record = to_record(source)
    lines = (f"  {json.dumps(key)}: {_dump(value)}" for key, value in record.items())
    with atomic_write(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_settings(path: str | PathLike[str]) -> dict[str, Json]:
    """Load a saved file as keyword arguments for `segment`, with ``classes`` if it has any."""
    path = Path(path)
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"It is larger than the limit of {_LARGEST_FILE // 10**6} MB.")
        # Given bytes, json finds the encoding and skips a byte-order mark.
        return from_record(json.loads(path.read_bytes(), object_pairs_hook=_without_repeats))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is not a settings file: it is not JSON ({error}).") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot use the settings in {path.name}. {error}") from None


def to_record(source: Saveable) -> dict[str, Json]:
    """Return the content of a settings file, as plain values."""
    if isinstance(source, Segmentation):
        source = source.classes
    if isinstance(source, Classes):
        source = {"classes": source}
    if not isinstance(source, Mapping):
        raise TypeError(
            "Settings are saved from a result, its classes or a dict of options, not from a "
            f"{type(source).__name__}."
        )
    check_names(source, [*settings_to_arguments(Settings()), "classes"])
    given = {name: value for name, value in source.items() if name != "classes"}
    classes = source.get("classes")
    fitted = None if classes is None else fitted_classes(classes)
    settings = _make_settings(given, fitted)
    changed = changed_arguments(settings)
    changed |= changed_arguments(settings, fitted.settings) if fitted else {}
    arguments = settings_to_arguments(settings)
    record = {"version": VERSION} | to_json({n: arguments[n] for n in (*_ALWAYS_WRITTEN, *changed)})
    return record if fitted is None else record | {"classes": classes_to_record(fitted)}


def from_record(record: Json) -> dict[str, Json]:
    """Check the content of a settings file, and return it as keyword arguments for `segment`."""
    if not isinstance(record, dict):
        raise ValueError(
            f'It must hold an object such as {{"version": {VERSION}, "n_classes": 3}}.'
        )
    if (version := record.get("version", 1)) not in range(1, VERSION + 1):
        is_newer = checks.is_integer(version) and version > VERSION
        remedy = "Update napari-regularity." if is_newer else f"Write it as {VERSION}."
        raise ValueError(
            f"Its version is {version!r}, but this release reads versions 1 to {VERSION}. {remedy}"
        )
    check_names(record, [*settings_to_arguments(Settings()), "version", "classes"])
    stored = {name: value for name, value in record.items() if name not in ("version", "classes")}
    classes = record.get("classes")
    fitted = None if classes is None else classes_from_record(classes, version)
    if version < 3:
        stored = {"method": fitted.settings.method if fitted else _OLD_DEFAULTS["method"]} | stored
        if stored.get("thresholds") is not None and not fitted:
            stored["correct"] = False  # they are values in a map that is not corrected
    given = _given_in_version_1(stored, fitted) if version == 1 else stored
    if version < 3 and fitted and given.get("thresholds") is not None:
        # Cut them now, before an image brings its sensor.
        changes = from_json({n: given[n] for n in ("thresholds", "calibrate") if n in given})
        fitted = fitted.adjusted(fitted.given_settings(**changes))
    arguments = settings_to_arguments(_make_settings(from_json(given), fitted))
    loaded: dict[str, Json] = {name: value for name, value in arguments.items() if name in stored}
    return loaded if fitted is None else loaded | {"classes": Classes(fitted)}


def _given_in_version_1(stored: Mapping[str, Json], fitted: FittedClasses | None) -> Json:
    """Drop the defaults that version 1 spells out, where classes or thresholds overrule them."""
    defaults = to_json(settings_to_arguments(Settings())) | _OLD_DEFAULTS
    overruled = defaults if fitted else ["n_classes"]
    return {
        name: value
        for name, value in stored.items()
        if not (name in overruled and _is_default(value, defaults[name]))
    }


def classes_to_record(fitted: FittedClasses) -> dict[str, Json]:
    """Return fitted classes as the plain values of the key ``classes``."""
    scales = fitted.analysis.scales
    learned_with = {"method": fitted.settings.method, "scales": fitted.settings.scales}
    frame = fitted.settings.method, scales, fitted.model.n_classes, fitted.n_channels
    return {
        "learned_with": to_json(learned_with | changed_arguments(fitted.settings)),
        "scales": list(scales),
        "enlargement": asdict(fitted.analysis.enlargement),
        "n_channels": fitted.n_channels,
        "smoothness": float(fitted.model.smoothness),
        "labels": list(fitted.labels),
        "names": {str(label): name for label, name in fitted.legend.names.items()},
        "flat": [[list(colour), label] for colour, label in fitted.flat.items()],
        **_model_record(frame, fitted.model),
        **_optional_keys(fitted),
    }


def _optional_keys(fitted: FittedClasses) -> dict[str, Json]:
    """Return the keys of the classes that are written only if they have a value."""
    origin = fitted.origin
    added = {
        "needs": fitted.model.needs,
        "colours": {str(label): colour for label, colour in fitted.legend.colours.items()},
        "ignored": sorted(fitted.legend.ignored),
        "pixel_size": origin.pixel_size and str(origin.pixel_size),
        "channel_names": list(origin.channel_names or ()),
        "portraits": [
            {k: v.tolist() for k, v in vars(each).items()} for each in origin.image_statistics
        ],
        "references": [_reference_to_record(each) for each in origin.references],
    }
    return {key: value for key, value in added.items() if value}


def classes_from_record(record: Json, version: int) -> FittedClasses:
    """Rebuild fitted classes from the key ``classes``, or raise ValueError if it is damaged."""
    try:
        fitted = _parse_classes(record, version)
    except KeyError as error:
        raise ValueError(f"Its classes lack the key {error}. Save them again.") from None
    except (AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"Its classes are damaged ({error}). Save them again.") from None
    labels = fitted.labels
    if len(set(labels)) < len(labels) or not all(0 < n < 256 for n in fitted.all_labels):
        raise ValueError("The labels of its classes must be distinct, and from 1 to 255.")
    return fitted


def to_json(arguments: Mapping[str, object]) -> dict[str, Json]:
    """Convert arguments of `segment` to JSON's values: tuples to lists, and infinity to null."""
    return {name: _replace_value(value, math.inf, None) for name, value in arguments.items()}


def from_json(values: Mapping[str, Json]) -> dict[str, object]:
    """Convert JSON's values back to arguments of `segment`, and refuse an unknown name."""
    usual = settings_to_arguments(Settings())
    check_names(values, usual)
    return {
        name: _floats_to_integers(
            _replace_value(value, None, math.inf) if usual[name] == math.inf else value
        )
        for name, value in values.items()
    }


def _parse_classes(record: Json, version: int) -> FittedClasses:
    check_names(record, _KEYS)
    _check_counts(record)
    # Before version 3, no stack was linked unasked.
    implied: Json = _OLD_DEFAULTS | {"linked_axes": []} if version < 3 else {}
    settings = make_settings(**from_json(implied | record["learned_with"]))
    finest, coarsest = map(
        int, EstimationSettings(scales=_floats_to_integers(record["scales"])).scales
    )
    enlargement = Enlargement(
        float(np.clip(record["enlargement"]["factor"], 1, 16)),
        checks.check_choice("kernel", record["enlargement"]["kernel"], KERNELS),
    )
    options = settings.gamma, settings.weighting, settings.quantity, enlargement
    labels, n_channels = tuple(map(int, record["labels"])), int(record["n_channels"])
    arrays = {name: np.array(values) for name, values in record["parameters"].items()}
    frame = settings.method, (finest, coarsest), len(labels), n_channels
    if record["checksum"] != _checksum(frame, arrays):
        raise ValueError("Its classes were changed or damaged. Save them again.")
    if settings.n_classes != "auto":  # version 1 kept the default beside strokes
        settings = replace(settings, n_classes=max(2, len(labels)))
    smoothness = checks.check_non_negative("smoothness", record["smoothness"])
    return FittedClasses(
        settings,
        WaveletParameters(settings.wavelet, (finest, coarsest), *options),
        METHODS[settings.method].algorithm.from_arrays(len(labels), smoothness, arrays),
        labels,
        n_channels,
        {tuple(map(float, colour)): int(label) for colour, label in record["flat"]},
        Legend(
            {int(label): str(name) for label, name in record["names"].items() if name is not None},
            {int(label): check_colour(text) for label, text in record.get("colours", {}).items()},
            frozenset(map(int, record.get("ignored", ()))),
        ),
        Provenance(
            PixelSize.of(size) if (size := record.get("pixel_size")) else None,
            check_channel_names(record.get("channel_names"), n_channels),
            [
                _statistics_from_record(each, min(4, coarsest - finest + 1))
                for each in record.get("portraits", ())
            ],
            [_reference_from_record(each, n_channels) for each in record.get("references", ())],
        ),
    )


def _statistics_from_record(record: Json, n_scales: int) -> ImageStatistics:
    arrays = [np.array(record[name], float) for name in ("levels", "amplitudes", "bursts")]
    levels, amplitudes, bursts = arrays
    is_whole = levels.ndim == 2 and len(levels) == 3 and bursts.ndim == 1 and bursts.size
    is_finite = all(np.isfinite(array).all() for array in arrays)
    if not (is_whole and is_finite and amplitudes.shape == (len(bursts), n_scales)):
        raise ValueError("The portraits of its classes are damaged. Save them again.")
    return ImageStatistics(*arrays)


def _reference_to_record(reference: Reference) -> dict[str, Json]:
    return {
        "exposure": [levels.tolist() for levels in vars(reference.exposure).values()],
        "quantum": reference.quantum,
        "blocks": reference.blocks.tolist(),
        "spectrum": None if reference.spectrum is None else reference.spectrum.tolist(),
    }


def _reference_from_record(record: Json, n_channels: int) -> Reference:
    def read(name: str, *shape: int) -> np.ndarray:
        values = np.array(record[name], float)
        values = values.reshape(shape) if not values.size else values
        if values.shape != shape or not np.isfinite(values).all():
            raise ValueError("The references of its classes are damaged. Save them again.")
        return values

    return Reference(
        Exposure(*read("exposure", 4, n_channels)),
        checks.check_non_negative("quantum", record["quantum"]),
        read("blocks", len(record["blocks"]), count_features(n_channels)),
        None if record["spectrum"] is None else read("spectrum", BANDS, BANDS),
    )


def _check_counts(record: Json) -> None:
    """Refuse classes that claim more than any fit gives, before anything is built from them."""
    references = record.get("references", ())
    counts = {
        "labels": (len(record["labels"]), MAX_CLASSES),
        "channels": (record["n_channels"], _MAX_CHANNELS),
        "flat colours": (len(record["flat"]), _MAX_FLAT_COLOURS),
        "portraits": (len(record.get("portraits", ())), 4 * MAX_STATISTICS),
        "references": (len(references), MAX_REFERENCES),
        "blocks": (max((len(each["blocks"]) for each in references), default=0), MAX_BLOCKS),
    }
    for name, (count, limit) in counts.items():
        if count > limit:
            raise ValueError(f"Its classes have {count} {name}, but the limit is {limit}.")


@lru_cache(maxsize=1)  # a dock records the same model several times for each stroke
def _model_record(frame: tuple[object, ...], model: Model) -> dict[str, Json]:
    arrays = model.to_arrays()
    listed = {name: np.asarray(values).tolist() for name, values in arrays.items()}
    return {"parameters": listed, "checksum": _checksum(frame, arrays)}


def _checksum(frame: tuple[object, ...], arrays: Arrays) -> int:
    """Hash what only a fit can give, so that damage shows at once and not amid a batch."""
    content = [
        (name, np.shape(values), np.ravel(values).astype(float).tolist())
        for name, values in sorted(arrays.items())
    ]
    return zlib.crc32(json.dumps([frame, content]).encode())


def _floats_to_integers(value: Json) -> Json:
    """Turn 3.0 into 3. JSON does not tell them apart, and some programs write the first."""
    if isinstance(value, list):
        return [_floats_to_integers(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and value < 256 else value


def _replace_value(value: object, old: object, new: object) -> object:
    if isinstance(value, tuple | list):
        return [_replace_value(item, old, new) for item in value]
    return new if value == old else value


def _make_settings(given: Mapping[str, object], fitted: FittedClasses | None) -> Settings:
    return make_settings(**given) if fitted is None else fitted.settings_under(**given)


def _is_default(value: Json, default: Json) -> bool:
    return value == default and isinstance(value, bool) == isinstance(default, bool)


def _dump(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"The key {max(keys, key=keys.count)!r} stands twice.")
    return record
