"""Names stay with their texture, though a new run may number the classes otherwise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_regularity.measurement.assess import best_pairs, overlap
from napari_regularity.pipeline.classes import Classes
from napari_regularity.pipeline.result import Segmentation

_SAMPLED = 256  # pixels along a side
_SAME_REGION = 0.4  # intersection over union


@dataclass(frozen=True, eq=False)
class Named:
    """Where the named classes of a result lay."""

    names: Mapping[int, str]
    sample: np.ndarray
    kind: tuple[str, int]  # the method, and the number of classes

    @classmethod
    def of(cls, result: Segmentation, classes: Classes) -> "Named | None":
        names = {n: name for n, name in classes.names.items() if name != f"class {n}"}
        return cls(names, _sample(result), _kind(result)) if names else None

    def names_in(self, result: Segmentation, *, is_same_view: bool, least: float) -> dict[int, str]:
        sample = _sample(result)
        if not is_same_view or sample.shape != self.sample.shape:
            return dict(self.names) if _kind(result) == self.kind else {}
        counts, names = overlap(sample, self.sample), {}
        for label, old in best_pairs(counts).items():
            union = sum(n for (a, b), n in counts.items() if a == old or b == label)
            if old in self.names and counts[old, label] > least * union:
                names[label] = self.names[old]
        return names


@dataclass(frozen=True, eq=False)
class Naming:
    """What to call the classes of a run."""

    names: Mapping[int, str] = field(default_factory=dict)  # by label
    colours: Mapping[int, str] = field(default_factory=dict)
    earlier: Named | None = None  # or by where they lie
    is_same_view: bool = True
    listed: Sequence[int] = ()  # labels that keep their row even if no stroke of them counts
    is_painted: bool = False  # then every name finds its class, however the borders move

    def applied(self, result: Segmentation) -> Classes:
        names, classes = self.names, result.classes
        if self.earlier:
            least = 0 if self.is_painted else _SAME_REGION
            names = self.earlier.names_in(result, is_same_view=self.is_same_view, least=least)
        return styled(classes, names, self.colours)


def styled(classes: Classes, names: Mapping[int, str], colours: Mapping[int, str]) -> Classes:
    """Labels that the classes lack are passed over."""
    names, colours = ({n: v for n, v in d.items() if n in classes.names} for d in (names, colours))
    return classes.renamed(names).recoloured(colours)


def _sample(result: Segmentation) -> np.ndarray:
    pieces = result._assembly.samples
    step = 1 + int(np.sqrt(sum(piece.labels.size for piece in pieces))) // _SAMPLED
    return np.concatenate([piece.labels[::step, ::step].ravel() for piece in pieces])


def _kind(result: Segmentation) -> tuple[str, int]:
    return result.method, len(result.classes.names)
