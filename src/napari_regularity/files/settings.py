"""Settings and learned classes as a small JSON file. docs/reference.md describes the format."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from napari_regularity import checks
from napari_regularity.files.atomic import replacing
from napari_regularity.files.settings_classes import (
    Json,
    added_in_version_2,
    classes_record,
    from_json,
    learned_in,
    to_json,
)
from napari_regularity.methods.arguments import arguments_of, changed_in, check_names, settings_from
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes, Learned
from napari_regularity.pipeline.result import Segmentation

VERSION = 2

_IN_VERSION_1 = (
    "wavelet", "scales", "gamma", "weighting", "quantity", "calibrate", "channel", "n_classes",
    "method", "smoothness", "thresholds", "min_area", "brightness", "orientation", "rho", "eta",
)  # fmt: skip
_LARGEST_FILE = 50_000_000


def save_settings(path: str | PathLike[str], source: Segmentation | Mapping[str, object]) -> None:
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


def load_settings(path: str | PathLike[str]) -> dict[str, Json]:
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


def to_record(source: Segmentation | Mapping[str, object]) -> dict[str, Json]:
    """The content of the file, as plain values. It is of version 1 if that can say as much."""
    if isinstance(source, Segmentation):
        source = {"classes": source.classes}
    check_names(source, [*arguments_of(Settings()), "classes"])
    given = {name: value for name, value in source.items() if name != "classes"}
    classes = source.get("classes")
    if classes is not None and not isinstance(classes, Classes):
        raise TypeError(f"classes must be the `classes` of an earlier result, not {classes!r}.")
    learned = classes._learned if classes else None
    settings = _settings(given, learned)
    arguments, changed = arguments_of(settings), changed_in(settings)
    is_old = changed.keys() <= set(_IN_VERSION_1) and _settings(changed, learned) == settings
    is_old &= not (learned and added_in_version_2(learned))
    names = dict.fromkeys([*_IN_VERSION_1, *changed])
    record = {"version": 1 if is_old else VERSION} | to_json({n: arguments[n] for n in names})
    return record if learned is None else record | {"classes": classes_record(learned)}


def from_record(record: Json) -> dict[str, Json]:
    """The keyword arguments for `segment` in the content of a file."""
    if not isinstance(record, dict):
        raise ValueError('It must hold an object such as {"version": 2, "method": "tv"}.')
    if (version := record.get("version", 1)) not in (1, VERSION):
        remedy = "Update napari-regularity." if checks.is_integer(version) else "Write it as 2."
        raise ValueError(
            f"Its version is {version!r}, but this release reads versions 1 and {VERSION}. {remedy}"
        )
    usual = arguments_of(Settings())
    check_names(record, [*usual, "version", "classes"])
    given = from_json({name: value for name, value in record.items() if name in usual})
    learned = None if record.get("classes") is None else learned_in(record["classes"])
    if version == 1:  # it spells out every default, which then means "not given"
        defaults = to_json(usual)
        given = {n: v for n, v in given.items() if not _is_default(record[n], defaults[n])}
    arguments = arguments_of(_settings(given, learned))
    found: dict[str, Json] = {name: value for name, value in arguments.items() if name in record}
    return found if learned is None else found | {"classes": Classes(learned)}


def _settings(given: Mapping[str, object], learned: Learned | None) -> Settings:
    return settings_from(**given) if learned is None else learned.settings_under(**given)


def _is_default(value: Json, default: Json) -> bool:
    return value == default and isinstance(value, bool) == isinstance(default, bool)


def _text(value: Json) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"The key {max(keys, key=keys.count)!r} stands twice.")
    return record
