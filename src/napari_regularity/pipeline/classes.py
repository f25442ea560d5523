"""The classes that a run learned, which are all that is needed to label another image alike."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from napari_regularity.estimation.calibration import IDENTITY, Curve, map_curve
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import make_settings, settings_to_arguments
from napari_regularity.methods.base import Algorithm, Model
from napari_regularity.methods.options import INTENSITY
from napari_regularity.methods.paper.model import ThresholdModel
from napari_regularity.methods.registry import METHODS, Method
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.adaptation import Units
from napari_regularity.pipeline.history import History
from napari_regularity.pipeline.provenance import Provenance

LINKING = ("linked_axes", "spacing", "link_strength")
_SCALING = ("calibrate", "correct")
ADJUSTABLE = (
    "smoothness",
    "thresholds",
    "min_area",
    *_SCALING,
    "channel",
    "keep_surround",
    "table_scales",
    *LINKING,
)


class SettingsConflictError(ValueError):
    """A setting was given with another value than the classes were learned with."""

    def __init__(self, name: str, learned: object, given: object) -> None:
        super().__init__(name, learned, given)
        self.conflict = f"learned with {name}={learned!r}, so {name}={given!r} cannot apply"

    def __str__(self) -> str:
        return (
            f"The classes were {self.conflict}. Leave it out, or leave out the classes to learn "
            "new ones."
        )


@dataclass(frozen=True, eq=False)
class FittedClasses:
    """A fitted model with all that is needed to apply it. `Classes` is its public face."""

    settings: Settings
    analysis: WaveletParameters
    model: Model
    labels: tuple[int, ...]  # for each of the model's classes
    n_channels: int
    # The label that was painted on flat areas of each colour.
    flat: Mapping[tuple[float, ...], int] = field(default_factory=dict)
    legend: Legend = field(default_factory=Legend)
    origin: Provenance = field(default_factory=Provenance)
    correction: Curve = IDENTITY  # for the sensor of the image at hand; it is not stored
    # What further strokes go on from, if these classes have just been learned from strokes.
    history: History | None = None
    base: "FittedClasses | None" = None  # the classes that those strokes were added to
    painted: tuple[int, ...] = ()  # on the image at hand; they keep their pixels, and get a row

    @property
    def method(self) -> Method:
        """The declaration of the method that was fitted."""
        return METHODS[self.settings.method]

    @property
    def algorithm(self) -> Algorithm[Model]:
        """The code of that method."""
        return self.method.algorithm

    @property
    def sees_brightness(self) -> bool:
        """Whether flat areas are data, and classes may differ in brightness alone."""
        return self.algorithm.sees_brightness(self.settings)

    @property
    def all_labels(self) -> list[int]:
        """The labels of the model's classes and all that are painted, in rising order."""
        return sorted({*self.labels, *self.flat.values(), *self.painted})

    @property
    def min_area(self) -> float:
        """The area in pixels below which a fragment is merged into its surroundings."""
        return max(self.settings.min_area, self.algorithm.least_area(self.model, self.analysis))

    def calibration(self) -> Curve:
        """Return the curve from a raw slope to h, or the identity if calibration is off."""
        return map_curve(self.settings, self.analysis, self.correction)

    def curve(self) -> Curve:
        """Return the curve from a denoised slope to the value in the map of h."""
        assert isinstance(self.model, ThresholdModel)
        return self.calibration().after(self.model.restoration)

    def thresholds(self) -> tuple[float, ...] | None:
        """Return the values of h between the classes, or None for a method without them."""
        if not isinstance(self.model, ThresholdModel):
            return None
        values, given = self.curve()(self.model.cuts), self.settings.thresholds
        # Saved classes keep their cuts, which another image's sensor puts at other values of h.
        return given if given and np.allclose(given, values) else tuple(values.tolist())

    def check_channels(self, count: int) -> None:
        """Refuse an image with `count` channels if the model needs another number."""
        if self.method.needs_same_channels and self.n_channels != count:
            names = self.origin.channel_names
            listed = f" ({', '.join(names)})" if names else ""
            raise ValueError(
                f"The classes were learned on {self.n_channels} channel(s)"
                f"{listed}, but this image has {count}. "
                "Say where its channels are with channel_axis, use an image with the same "
                "channels, or learn new classes."
            )

    def given_settings(self, **given: object) -> Settings:
        """Check the arguments of a call that has these classes, whose method `auto` stands for."""
        if given.get("method", Settings.method) == Settings.method:
            given["method"] = self.settings.method
        return make_settings(**given)

    def settings_under(self, **given: object) -> Settings:
        """Return the settings of these classes, changed by the given arguments of `segment`."""
        return self.adjusted(self.given_settings(**given)).settings

    def adjusted(self, settings: Settings) -> "FittedClasses":
        """Return these classes under the arguments that were given to a later call.

        Only those in `ADJUSTABLE` may differ, or `SettingsConflictError` is raised. A smoothness
        that goes back to automatic stays in the model, for the pipeline to replace.
        """
        learned, wanted = settings_to_arguments(self.settings), settings_to_arguments(settings)
        also_allowed = {"n_classes": len(self.all_labels), "scales": self.analysis.scales}
        for name in sorted(settings.given.difference(ADJUSTABLE)):
            if wanted[name] not in (learned[name], "auto", also_allowed.get(name, learned[name])):
                raise SettingsConflictError(
                    name, also_allowed.get(name, learned[name]), wanted[name]
                )
        changes = {name: getattr(settings, name) for name in ADJUSTABLE if name in settings.given}
        after = replace(self.settings, **changes, given=settings.given)
        is_rescaled = any(getattr(after, n) != getattr(self.settings, n) for n in _SCALING)
        if is_rescaled and "thresholds" not in changes:
            after = replace(after, thresholds=None)  # they were in other units; the cuts stay
        adjusted = replace(self, settings=after)
        if after.smoothness is not None:
            adjusted = replace(adjusted, model=replace(self.model, smoothness=after.smoothness))
        if after.thresholds is not None and "thresholds" in changes:
            is_new = is_rescaled or after.thresholds != self.settings.thresholds
            return adjusted.cut_at(after.thresholds) if is_new else adjusted
        if self.settings.thresholds is not None and "thresholds" in changes:
            model = adjusted.model
            assert isinstance(model, ThresholdModel)
            return replace(adjusted, model=replace(model, cuts=model.fitted_cuts))
        return adjusted

    def cut_at(self, thresholds: tuple[float, ...]) -> "FittedClasses":
        """Return these classes with their borders at the given values of h."""
        model, count = self.model, self.model.n_classes
        assert isinstance(model, ThresholdModel)
        if len(thresholds) + 1 != count:
            raise ValueError(f"{count} classes need {count - 1} thresholds, not {len(thresholds)}.")
        return replace(self, model=replace(model, cuts=self.curve().inverse(np.array(thresholds))))


class Classes:
    """The classes of a result. Pass them to `segment` to get the same ones in another image."""

    def __init__(self, fitted: FittedClasses) -> None:
        self.fitted = fitted

    @property
    def names(self) -> dict[int, str]:
        """The name of each label."""
        return {label: self.fitted.legend.name(label) for label in self.fitted.all_labels}

    def renamed(self, names: Mapping[int, str]) -> "Classes":
        """Return the same classes, with new names for some labels."""
        self._check_labels(names)
        if None in names.values():
            raise TypeError("The name of a class must be text, not None.")
        texts = {int(label): str(name) for label, name in names.items()}
        return Classes(replace(self.fitted, legend=self.fitted.legend.updated(names=texts)))

    @property
    def colours(self) -> dict[int, str]:
        """The colour, as ``"#rrggbb"``, of each label that was given one."""
        return dict(self.fitted.legend.colours)

    def recoloured(self, colours: Mapping[int, str]) -> "Classes":
        """Return the same classes, with new colours for some labels."""
        self._check_labels(colours)
        given = {int(label): check_colour(colour) for label, colour in colours.items()}
        return Classes(replace(self.fitted, legend=self.fitted.legend.updated(colours=given)))

    @property
    def ignored(self) -> list[int]:
        """The labels of the classes that count in no share and no accuracy."""
        return sorted(self.fitted.legend.ignored)

    def ignoring(self, classes: Iterable[int | str]) -> "Classes":
        """Return the same classes, of which exactly these are ignored, by label or by name."""
        if isinstance(classes, str) or not isinstance(classes, Iterable):
            raise TypeError(f"The ignored classes must be a list, such as [{classes!r}].")
        by_name: dict[object, int] = {name: label for label, name in self.names.items()}
        labels = {by_name.get(each, each) for each in classes}
        if unknown := labels - set(self.names):
            raise ValueError(
                f"There is no class {unknown.pop()!r} to ignore. Choose from {self.names}."
            )
        if len(labels) == len(self.names):
            raise ValueError("At least one class must not be ignored.")
        legend = replace(self.fitted.legend, ignored=frozenset(map(int, labels)))
        return Classes(replace(self.fitted, legend=legend))

    def _check_labels(self, labels: Iterable[int]) -> None:
        if unknown := set(labels) - set(self.names):
            raise ValueError(f"There is no label {unknown.pop()}. Choose from {list(self.names)}.")

    def __repr__(self) -> str:
        return f"<Classes of {self.fitted.settings.method}: {self.names}>"


def fitted_classes(classes: object) -> FittedClasses:
    """Return what lies behind the argument `classes`, or refuse anything but `Classes`."""
    if not isinstance(classes, Classes):
        raise TypeError(f"classes must be the `classes` of an earlier result, not {classes!r}.")
    return classes.fitted


def value_units(settings: Settings) -> Units:
    """Return how the method of these settings takes an image's values."""
    if METHODS[settings.method].algorithm.is_relative(settings):
        return "relative"
    return "absolute" if settings[INTENSITY] == "absolute" else "matched"


def check_colour(colour: object) -> str:
    """Return a colour such as ``"#0072b2"`` in lower case, or refuse any other form."""
    if not isinstance(colour, str) or not re.fullmatch("#[0-9a-fA-F]{6}", colour):
        raise ValueError(f'A colour must be text such as "#0072b2", not {colour!r}.')
    return colour.lower()
