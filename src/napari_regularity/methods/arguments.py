"""Conversion between the keyword arguments of `segment` and `Settings`."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace

from napari_regularity import checks
from napari_regularity.methods.registry import (
    METHODS,
    THRESHOLD_METHOD,
    Method,
    all_options,
    methods_with,
)
from napari_regularity.methods.settings import Settings

_COMMON = [field.name for field in fields(Settings) if field.name not in ("options", "given")]


def make_settings(**given: object) -> Settings:
    """Check the given arguments of `segment`, and return them as `Settings`.

    With `auto`, an argument that only some methods have picks one of those. With any other method,
    an option that it lacks is kept but unused, unless the option is `strict`.
    """
    options = all_options()
    check_names(given, [*_COMMON, *options], "argument", TypeError)
    method = METHODS[checks.check_choice("method", given.get("method", Settings.method), METHODS)]
    values = {name: options[name].check(name, given[name]) for name in options if name in given}
    values = {name: value for name, value in values.items() if value != options[name].default}
    if method.chooses:
        method = _pick_method(given, changed=values) or method
    for option in map(options.__getitem__, values):
        if option.strict and option not in method.options:
            needed = " or ".join(f'"{name}"' for name in methods_with(option))
            raise ValueError(
                f"{option.name}={values[option.name]!r} needs method={needed}: "
                f"{method.name} has no such option."
            )
    common = {name: value for name, value in given.items() if name in _COMMON}
    common["method"] = method.name
    settings = Settings(**common, options=values, given=frozenset(given))  # type: ignore[arg-type]
    if settings.thresholds is None:
        return settings
    if not method.has_thresholds:
        allowed = ", ".join(name for name, each in METHODS.items() if each.has_thresholds)
        raise ValueError(f"{method.name} has no thresholds. They apply to {allowed}.")
    count = len(settings.thresholds) + 1
    if "n_classes" in given and settings.n_classes not in ("auto", count):
        raise ValueError(f"{count - 1} thresholds make {count} classes, not {settings.n_classes}.")
    return replace(settings, n_classes=count)


def _pick_method(given: Mapping[str, object], changed: Collection[str]) -> Method | None:
    """Return the method that the given options belong to, or None if they point to none."""
    names = [*changed, *(["thresholds"] if given.get("thresholds") is not None else [])]
    if names:
        if not (method := _method_with(names)):
            raise ValueError(f"No method has {' and '.join(names)} together. Leave one out.")
        return method
    # Saved settings spell out every default, but they also name their method.
    names = [] if "method" in given else [name for name in all_options() if name in given]
    method = _method_with(names) if names else None
    return None if method and method.needs_strokes else method


def _method_with(names: Collection[str]) -> Method | None:
    """Return the first method that has all these arguments."""
    order = [THRESHOLD_METHOD, *METHODS]
    return next((METHODS[m] for m in order if set(names) <= set(method_argument_names(m))), None)


def settings_to_arguments(settings: Settings) -> dict[str, object]:
    """Return every argument of `segment`, with its default where none was given."""
    common = {name: getattr(settings, name) for name in _COMMON}
    return common | {name: settings[option] for name, option in all_options().items()}


def changed_arguments(settings: Settings, baseline: Settings | None = None) -> dict[str, object]:
    """Return the arguments that differ from those of `baseline`, or else from their defaults."""
    defaults = settings_to_arguments(baseline or Settings())
    return {
        name: value
        for name, value in settings_to_arguments(settings).items()
        if value != defaults[name]
    }


def method_argument_names(method: str) -> list[str]:
    """Return the names of the arguments that affect a method."""
    declared = METHODS[method]
    common = [name for name in _COMMON if name != "thresholds" or declared.has_thresholds]
    return [*common, *(option.name for option in declared.options)]


def check_names(
    names: Iterable[str] | Mapping[str, object],
    allowed: Collection[str],
    kind: str = "key",
    error: type[Exception] = ValueError,
) -> None:
    """Raise `error` for a name that is not allowed, and suggest the closest one that is."""
    for name in names:
        if name not in allowed:
            close = difflib.get_close_matches(str(name).lower(), allowed, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(allowed)}."
            raise error(f"Unknown {kind} {name!r}. {hint}")
