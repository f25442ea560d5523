"""The names and colours of classes, which results, files and the docks all take from here."""

from collections.abc import Iterable, Mapping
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


def default_name(label: float) -> str:
    """Return the name of a class that nobody has named."""
    return f"class {label:.15g}"


def default_colour(label: int) -> str:
    """Return the colour, as ``"#rrggbb"``, of a class that nobody has coloured."""
    return CLASS_COLORS[(label - 1) % len(CLASS_COLORS)]


@dataclass(frozen=True)
class Legend:
    """Names and colours by label. A label that is not listed has the default ones."""

    names: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[int, str] = field(default_factory=dict)  # such as "#0072b2"
    ignored: frozenset[int] = frozenset()  # classes that count in no share and no accuracy

    @property
    def labels(self) -> list[int]:
        """The labels that are listed with a name or a colour, in rising order."""
        return sorted({*self.names, *self.colours})

    @property
    def custom_names(self) -> dict[int, str]:
        """The names that differ from the default ones."""
        return {label: name for label, name in self.names.items() if name != default_name(label)}

    @property
    def has_own_names(self) -> bool:
        """Whether any name differs from the default one."""
        return bool(self.custom_names)

    def name(self, label: int) -> str:
        """Return the name of any label."""
        return self.names.get(label, default_name(label))

    def colour(self, label: int) -> str:
        """Return the colour of any label, as ``"#rrggbb"``."""
        return self.colours.get(label, default_colour(label))

    def rgb(self, label: int) -> list[int]:
        """Return the red, green and blue of any label, from 0 to 255."""
        return list(ImageColor.getrgb(self.colour(label))[:3])

    def palette(self, count: int = 256) -> np.ndarray:
        """Return a lookup table of uint8 with the shape (count, 3). Label 0 is black."""
        palette = _RGB[(np.arange(count) - 1) % len(_RGB)]
        for label in (label for label in self.colours if 0 < label < count):
            palette[label] = self.rgb(label)
        palette[0] = 0
        return palette

    def updated(
        self,
        names: Mapping[int, str] | None = None,
        colours: Mapping[int, str] | None = None,
        ignored: Iterable[int] = (),
    ) -> "Legend":
        """Return a legend in which these names and colours replace those of the same labels.

        The labels in `ignored` join those that are ignored.
        """
        names, colours = {**self.names, **(names or {})}, {**self.colours, **(colours or {})}
        return Legend(names, colours, self.ignored.union(ignored))

    def for_labels(self, labels: Iterable[int]) -> "Legend":
        """Return a legend that lists exactly these labels, each with its name."""
        names = {label: self.name(label) for label in sorted(set(labels))}
        colours = {n: colour for n, colour in self.colours.items() if n in names}
        return Legend(names, colours, self.ignored.intersection(names))
