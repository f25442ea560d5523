"""The classes that a run learned, which are all that is needed to label another image alike."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from napari_regularity.estimation.calibration import IDENTITY, Curve, calibration_curve
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.legend import Legend
from napari_regularity.methods.arguments import make_settings, settings_to_arguments
from napari_regularity.methods.base import Algorithm, Model
from napari_regularity.methods.paper.model import ThresholdModel
from napari_regularity.methods.registry import METHODS, Method
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.provenance import Provenance

LINKING = ("linked_axes", "spacing", "link_strength")
ADJUSTABLE = (
    "smoothness",
    "thresholds",
    "min_area",
    "calibrate",
    "channel",
    "keep_surround",
    *LINKING,
)


class SettingsConflictError(ValueError):
    """A setting was given that the classes depend on, and they were learned with another value."""

    def __init__(self, name: str, own: object, given: object) -> None:
        super().__init__(name, own, given)
        self.conflict = f"learned with {name}={own!r}, so {name}={given!r} cannot apply"

    def __str__(self) -> str:
        return (
            f"The classes were {self.conflict}. Leave it out, or leave out the classes to learn "
            "new ones."
        )


@dataclass(frozen=True, eq=False)
class FittedClasses:
    """What lies behind `Classes`."""

    settings: Settings
    analysis: WaveletParameters
    model: Model
    labels: tuple[int, ...]  # for each of the model's classes
    n_channels: int
    flat: Mapping[tuple[float, ...], int] = field(default_factory=dict)  # painted flat colours
    legend: Legend = field(default_factory=Legend)
    origin: Provenance = field(default_factory=Provenance)

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]

    @property
    def algorithm(self) -> Algorithm[Model]:
        return self.method.algorithm

    @property
    def sees_brightness(self) -> bool:
        return self.algorithm.sees_brightness(self.settings)

    @property
    def all_labels(self) -> list[int]:
        return sorted({*self.labels, *self.flat.values()})

    @property
    def min_area(self) -> float:
        return max(self.settings.min_area, self.algorithm.least_area(self.model, self.analysis))

    def calibration(self) -> Curve:
        return calibration_curve(self.analysis) if self.settings.calibrate else IDENTITY

    def curve(self) -> Curve:
        """From a denoised slope to the value in the map of h."""
        assert isinstance(self.model, ThresholdModel)
        return self.calibration().after(self.model.restoration)

    def thresholds(self) -> tuple[float, ...] | None:
        if not isinstance(self.model, ThresholdModel):
            return None
        return self.settings.thresholds or tuple(self.curve()(self.model.cuts).tolist())

    def check_channels(self, count: int) -> None:
        if self.method.needs_same_channels and self.n_channels != count:
            names = self.origin.channel_names
            listed = f" ({', '.join(names)})" if names else ""
            raise ValueError(
                f"The classes were learned on {self.n_channels} channel(s)"
                f"{listed}, but this image has {count}. "
                "Use an image with the same channels, or learn new classes."
            )

    def settings_under(self, **given: object) -> Settings:
        """The settings of a call that has these classes. What is not given is theirs."""
        return self.adjusted(make_settings(**{"method": self.settings.method, **given})).settings

    def adjusted(self, settings: Settings) -> "FittedClasses":
        """These classes under what was given to a later call.

        A smoothness that goes back to automatic stays in the model, for the pipeline to replace.
        """
        own, wanted = settings_to_arguments(self.settings), settings_to_arguments(settings)
        also_allowed = {"n_classes": len(self.all_labels), "scales": self.analysis.scales}
        for name in sorted(settings.given.difference(ADJUSTABLE)):
            if wanted[name] not in (own[name], "auto", also_allowed.get(name, own[name])):
                raise SettingsConflictError(name, also_allowed.get(name, own[name]), wanted[name])
        changes = {name: getattr(settings, name) for name in ADJUSTABLE if name in settings.given}
        after = replace(self.settings, **changes, given=settings.given)
        if after.calibrate != self.settings.calibrate and "thresholds" not in changes:
            after = replace(after, thresholds=None)  # they were in other units; the cuts stay
        adjusted = replace(self, settings=after)
        if after.smoothness is not None:
            adjusted = replace(adjusted, model=replace(self.model, smoothness=after.smoothness))
        if after.thresholds is not None and "thresholds" in changes:
            return adjusted.cut_at(after.thresholds)
        if self.settings.thresholds is not None and "thresholds" in changes:
            model = adjusted.model
            assert isinstance(model, ThresholdModel)
            return replace(adjusted, model=replace(model, cuts=model.fitted_cuts))
        return adjusted

    def cut_at(self, thresholds: tuple[float, ...]) -> "FittedClasses":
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
        """The same classes, with new names for some labels."""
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
        """The same classes, with new colours for some labels."""
        self._check_labels(colours)
        given = {int(label): check_colour(colour) for label, colour in colours.items()}
        return Classes(replace(self.fitted, legend=self.fitted.legend.updated(colours=given)))

    def _check_labels(self, labels: Iterable[int]) -> None:
        if unknown := set(labels) - set(self.names):
            raise ValueError(f"There is no label {unknown.pop()}. Choose from {list(self.names)}.")

    def __repr__(self) -> str:
        return f"<Classes of {self.fitted.settings.method}: {self.names}>"


def check_colour(colour: object) -> str:
    if not isinstance(colour, str) or not re.fullmatch("#[0-9a-fA-F]{6}", colour):
        raise ValueError(f'A colour must be text such as "#0072b2", not {colour!r}.')
    return colour.lower()
