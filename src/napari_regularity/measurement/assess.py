"""How good labels are against a truth: the confusion matrix, and the figures that follow."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import dask.array as da
import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_regularity import checks
from napari_regularity.arrays import ImageLike
from napari_regularity.doubts import warn_of
from napari_regularity.progress import checkpoint

Overlap: TypeAlias = Counter[tuple[int, int]]  # pixels by (true value, label); they add over images

_BLOCK = 2048
_MOST_VALUES = 256


@dataclass(frozen=True, eq=False)
class Assessment:
    """The result of `assess`. A figure that has no pixels to go by is NaN."""

    accuracy: float
    """The share of the truth's pixels whose label is right."""
    kappa: float
    """Cohen's: 1 is perfect, and 0 is what chance gives."""
    confusion: np.ndarray
    """Counts: a row for each true class and a column for each labelled class, both in the order of
    ``classes["label"]``. If pixels of the truth have label 0, a last column counts those."""
    classes: dict[str, np.ndarray]
    """``label``, ``iou``, ``precision``, ``recall``, ``f1``, ``true_pixels``, ``found_pixels``."""
    pairs: dict[int, int] = field(default_factory=dict)
    """If the classes were paired: the true value that each label stands for."""
    note: str = ""
    """How the truth was read, where that took a decision."""

    def table(self, names: Mapping[int, str] | None = None) -> dict[str, list[object]]:
        """All of it as columns: a row for each true class, and a last one for the whole."""
        called = [(names or {}).get(n, f"class {n}") for n in self.classes["label"].tolist()]
        blank: list[object] = [None] * len(called)
        columns: dict[str, list[object]] = {"name": [*called, "all"]}
        columns |= {key: [*column.tolist(), None] for key, column in self.classes.items()}
        for n, (name, counts) in enumerate(
            zip([*called, "nothing"], self.confusion.T, strict=False)
        ):
            title = f"labelled {name}" + (f" ({n + 1})" if called.count(name) > 1 else "")
            columns[title] = [*counts.tolist(), int(counts.sum())]
        return columns | {"accuracy": [*blank, self.accuracy], "kappa": [*blank, self.kappa]}

    def __repr__(self) -> str:
        return f"<Assessment: accuracy {self.accuracy:.4f}, kappa {self.kappa:.4f}>"


def assess(
    labels: ImageLike,
    truth: ImageLike,
    match: bool = False,
    *,
    zero: Literal["unlabelled", "class"] | None = None,
    nodata: float | None = None,
) -> Assessment:
    """Compare labels with a truth of the same shape. Label 0 is wrong wherever there is a truth.

    Parameters
    ----------
    labels, truth
        Whole numbers. Pixels whose truth is 0, NaN or masked are ignored.
    match
        First pair the labels with the true classes as well as possible, for a truth that is
        numbered otherwise. The report then has the truth's numbers.
    zero
        ``"class"`` for a truth in which 0 is a class, as in a mask of 0 and 255. It implies
        `match`. ``"unlabelled"`` is the default, without its warning.
    nodata
        A further value of the truth to ignore.

    Warns
    -----
    RegularityWarning
        If 0 seems to be a class of the truth, or the truth seems to be numbered otherwise.

    Examples
    --------
    >>> report = assess([1, 1, 2, 2, 2], [1, 2, 2, 2, 0])
    >>> report.accuracy, report.kappa, report.confusion.tolist()
    (0.75, 0.5, [[1, 0], [1, 2]])
    >>> assess([1, 1, 2], [255, 255, 0], zero="class").accuracy
    1.0
    """
    if zero is not None:
        checks.choice("zero", zero, ("unlabelled", "class"))
    counts = overlap(labels, truth, nodata)
    known = counts if zero == "class" else without(counts, [0])
    if not known:
        raise ValueError("truth is 0 or missing everywhere, so nothing can be compared.")
    values, found = {true for true, _ in known}, {label for _, label in counts} - {0}
    is_paired = checks.flag("match", match) or zero == "class"
    if zero is None and len(known) < len(counts) and len(values) == len(found) - 1:
        warn_of([
            f"truth holds 0 and {_listed(values)}, for {len(found)} labelled classes. Its 0 was "
            'ignored. Pass zero="class" if that is a class, or zero="unlabelled" if not.'
        ])  # fmt: skip
    elif not is_paired and values - found and found - values:
        warn_of([
            f"truth holds {_listed(values)}, but labels holds {_listed(found)}. Pass match=True "
            "if they number the classes otherwise, or nodata for a value that is no class."
        ])  # fmt: skip
    if not is_paired:
        return report_of(known)
    pairs = best_pairs(known)
    spare = iter(range(max(values) + 1, max(values) + 1 + len(found)))
    numbers = {label: pairs[label] if label in pairs else next(spare) for label in sorted(found)}
    return report_of(known, labels_as=numbers, pairs=pairs)


def overlap(labels: ImageLike, truth: ImageLike, nodata: float | None = None) -> Overlap:
    """Counted a block at a time, so that lazy arrays need little memory."""
    arrays = [each if hasattr(each, "shape") else np.asarray(each) for each in (labels, truth)]
    shape = tuple(arrays[0].shape)
    if shape != tuple(arrays[1].shape):
        raise ValueError(f"labels has shape {shape}, but truth has {tuple(arrays[1].shape)}.")
    sides = [*[1] * (len(shape) - 2), _BLOCK, _BLOCK][: len(shape)]
    counts: Overlap = Counter()
    for at in np.ndindex(*(-(-n // side) for n, side in zip(shape, sides, strict=True))):
        checkpoint()
        window = tuple(slice(n * side, (n + 1) * side) for n, side in zip(at, sides, strict=True))
        parts = (each[window] for each in arrays)  # type: ignore[index]
        found, true = (np.asanyarray(da.compute(p)[0]) for p in parts)
        counts.update(_counted(found, true, nodata))
    return counts


def _counted(labels: np.ndarray, truth: np.ndarray, nodata: float | None) -> Overlap:
    if not {labels.dtype.kind, truth.dtype.kind} <= set("biuf"):
        raise TypeError(f"labels and truth must be numbers, not {labels.dtype} and {truth.dtype}.")
    values = np.ma.getdata(truth)
    known = ~np.ma.getmaskarray(truth) & np.isfinite(values)
    if nodata is not None:
        known &= values != nodata
    true, rows = _numbered("truth", values[known])
    found, columns = _numbered("labels", np.nan_to_num(np.ma.filled(labels, 0)[known]))
    counts = np.bincount(rows * len(found) + columns)
    return Counter(
        {
            (true[n // len(found)], found[n % len(found)]): int(counts[n])
            for n in counts.nonzero()[0]
        }
    )


def _numbered(name: str, values: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The values that occur, and each pixel's place among them."""
    if values.dtype == np.uint8:  # several times as fast as sorting
        occurs = np.bincount(values) > 0
        return np.flatnonzero(occurs).tolist(), (np.cumsum(occurs) - 1)[values]
    distinct, places = np.unique(values, return_inverse=True)
    if len(distinct) > _MOST_VALUES or (distinct % 1).any():
        raise ValueError(
            f"{name} must hold a whole number for each of at most {_MOST_VALUES} classes, but has "
            f"{len(distinct):,} values from {distinct[0]:g} to {distinct[-1]:g}. Is it an image?"
        )
    return [int(value) for value in distinct], places


def without(counts: Overlap, values: Collection[int]) -> Overlap:
    """Less the pixels whose truth is one of these."""
    return Counter({pair: n for pair, n in counts.items() if pair[0] not in values})


def best_pairs(counts: Overlap) -> dict[int, int]:
    """For each label but 0, a true value of its own, so that the most pixels agree."""
    values, found = sorted({t for t, _ in counts}), sorted({n for _, n in counts} - {0})
    shared = np.array([[counts[t, n] for t in values] for n in found]).reshape(-1, len(values))
    rows, columns = linear_sum_assignment(shared, maximize=True)
    return {found[row]: values[column] for row, column in zip(rows, columns, strict=True)}


def report_of(
    counts: Overlap,
    *,
    truth_as: Mapping[int, int] | None = None,
    labels_as: Mapping[int, int] | None = None,
    also: Iterable[int] = (),
    pairs: Mapping[int, int] | None = None,
    note: str = "",
) -> Assessment:
    """With either side renumbered, and with a row for `also` even if no pixel has them."""
    cells = [
        (
            (truth_as or {}).get(true, true),
            (labels_as or {}).get(label, label) if label else None,
            n,
        )
        for (true, label), n in counts.items()
    ]
    classes = sorted({*also, *(n for cell in cells for n in cell[:2] if n is not None)})
    columns = [*classes, *([None] if any(label is None for _, label, _ in cells) else [])]
    confusion = np.zeros((len(classes), len(columns)), np.int64)
    for true, label, n in cells:
        confusion[classes.index(true), columns.index(label)] += n
    right, total = np.diagonal(confusion), float(confusion.sum())
    true_pixels, found_pixels = confusion.sum(axis=1), confusion.sum(axis=0)[: len(classes)]
    accuracy, chance = right.sum() / total, (true_pixels / total) @ (found_pixels / total)
    with np.errstate(invalid="ignore"):
        table = {
            "label": np.array(classes),
            "iou": right / (true_pixels + found_pixels - right),
            "precision": right / found_pixels,
            "recall": right / true_pixels,
            "f1": 2 * right / (true_pixels + found_pixels),
            "true_pixels": true_pixels,
            "found_pixels": found_pixels,
        }
        kappa = (accuracy - chance) / (1 - chance)
    return Assessment(float(accuracy), float(kappa), confusion, table, dict(pairs or {}), note)


def _listed(values: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(values)))
