"""The names and colours of classes, which every kind of result carries."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from PIL import ImageColor

# Label n has CLASS_COLORS[n - 1]. Okabe and Ito's seven come first; each later one is the farthest
# from all before it, under normal vision and simulated protanopia, deuteranopia and tritanopia.
CLASS_COLORS = (
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#56b4e9", "#d55e00", "#8800ff",
    "#773311", "#bbee99", "#554466", "#00ffdd", "#4433aa", "#bb55ff", "#ee0055", "#ccaa55",
    "#880033", "#99ff77", "#88cc99", "#eeccff", "#aa5522", "#881188", "#dd11bb", "#9999ff",
    "#5500bb", "#bbbb77", "#aa3388", "#557744", "#7744ee", "#ff3377", "#ddeebb", "#7777dd",
)  # fmt: skip
_RGB = np.array([ImageColor.getrgb(color) for color in CLASS_COLORS], np.uint8)


@dataclass(frozen=True)
class Legend:
    """By label. A label that is not listed has its usual name or colour."""

    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)  # such as "#0072b2"

    def updated(
        self, names: Mapping[int, str] | None = None, colours: Mapping[int, str] | None = None
    ) -> "Legend":
        """Return a legend in which these names and colours replace those of the same labels."""
        return Legend({**self.names, **(names or {})}, {**self.colours, **(colours or {})})

    def name(self, label: int) -> str:
        return self.names.get(label, f"class {label}")

    def rgb(self, label: int) -> list[int]:
        if label in self.colours:
            return list(ImageColor.getrgb(self.colours[label])[:3])
        return _RGB[(label - 1) % len(_RGB)].tolist()

    @property
    def has_own_names(self) -> bool:
        return any(name != f"class {label}" for label, name in self.names.items())

    def palette(self, count: int = 256) -> np.ndarray:
        """(count, 3) of uint8, black for label 0."""
        palette = _RGB[(np.arange(count) - 1) % len(_RGB)]
        for label in (label for label in self.colours if 0 < label < count):
            palette[label] = self.rgb(label)
        palette[0] = 0
        return palette
