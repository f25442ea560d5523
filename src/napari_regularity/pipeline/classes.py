"""The classes that a run learned, which are all that is needed to label another image alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from napari_regularity.estimation.calibration import IDENTITY, Curve, calibration
from napari_regularity.estimation.settings import Analysis
from napari_regularity.methods.base import Method, Rule
from napari_regularity.methods.paper.model import restoration
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS

_ADJUSTABLE = ("smoothness", "thresholds", "min_area", "calibrate", "channel")


@dataclass(frozen=True, eq=False)
class Learned:
    """What lies behind `Classes`."""

    settings: Settings
    analysis: Analysis
    rule: Rule
    labels: tuple[int, ...]  # for each of the rule's classes
    n_channels: int
    flat: Mapping[tuple[float, ...], int] = field(default_factory=dict)  # painted flat colours
    names: Mapping[int, str] = field(default_factory=dict)

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]

    @property
    def all_labels(self) -> list[int]:
        return sorted({*self.labels, *self.flat.values()})

    @property
    def min_area(self) -> float:
        return max(self.settings.min_area, self.method.least_area(self.rule, self.analysis))

    def calibration(self) -> Curve:
        return calibration(self.analysis) if self.settings.calibrate else IDENTITY

    def curve(self) -> Curve:
        """From a denoised slope to the value in the map of h."""
        return self.calibration().after(restoration(self.rule))

    def thresholds(self) -> tuple[float, ...] | None:
        if self.method.denoise is None:
            return None
        return tuple(
            self.settings.thresholds or self.curve()(self.rule.parameters["cuts"]).tolist()
        )

    def adjusted(self, settings: Settings) -> "Learned":
        """These classes under the `settings` of a later call, whose defaults change nothing."""
        changes = settings.changed()
        also_allowed = {
            "n_classes": ("auto", len(self.all_labels)),
            "scales": ("auto", self.analysis.scales),
        }
        for name, value in changes.items():
            own = getattr(self.settings, name)
            if name not in _ADJUSTABLE and value not in (own, *also_allowed.get(name, ())):
                raise ValueError(
                    f"The classes were learned with {name}={own!r}, so {name}={value!r} cannot "
                    "apply. Leave it out, or leave out the classes to learn new ones."
                )
        kept = {name: value for name, value in changes.items() if name in _ADJUSTABLE}
        if "calibrate" in kept and self.settings.calibrate and "thresholds" not in kept:
            kept["thresholds"] = None  # they were in other units; the rule holds them as slopes
        cuts = kept.get("thresholds")
        if cuts is not None and len(cuts) + 1 != self.rule.n_classes:
            raise ValueError(
                f"{self.rule.n_classes} classes need {self.rule.n_classes - 1} thresholds, "
                f"not {len(cuts)}."
            )
        adjusted = replace(self, settings=replace(self.settings, **kept))
        rule = replace(self.rule, smoothness=kept.get("smoothness", self.rule.smoothness))
        if cuts is not None:
            slopes = adjusted.curve().inverse(np.array(cuts))
            rule = replace(rule, parameters=rule.parameters | {"cuts": slopes})
        return replace(adjusted, rule=rule)


class Classes:
    """The classes of a result. Pass them to `segment` to get the same ones in another image."""

    def __init__(self, learned: Learned) -> None:
        self._learned = learned

    @property
    def names(self) -> dict[int, str]:
        """The name of each label."""
        names = self._learned.names
        return {label: names.get(label, f"class {label}") for label in self._learned.all_labels}

    def renamed(self, names: Mapping[int, str]) -> "Classes":
        """The same classes, with new names for some labels."""
        if unknown := set(names) - set(self.names):
            raise ValueError(f"There is no label {unknown.pop()}. Choose from {list(self.names)}.")
        texts = {int(label): str(name) for label, name in names.items()}
        return Classes(replace(self._learned, names={**self._learned.names, **texts}))

    def __repr__(self) -> str:
        return f"<Classes of {self._learned.settings.method}: {self.names}>"
