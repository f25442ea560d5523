"""Accuracy of labels against a ground truth."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from napari_regularity import checks
from napari_regularity.exceptions import emit_warnings
from napari_regularity.images.source import Array, ImageLike
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint

ConfusionCounts: TypeAlias = Counter[
    tuple[int, int]
]  # pixels by (true value, label); they add over images

_BLOCK = 2048
_MAX_VALUES = 256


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
    is_reinterpreted: bool = False
    """Whether a true value was taken for nodata, or 0 for a class. `note` says which."""

    def table(self, names: Mapping[int, str] | None = None) -> dict[str, list[object]]:
        """All of it as columns: a row for each true class, and a last one for the whole."""
        called = [Legend(names or {}).name(n) for n in self.classes["label"].tolist()]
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
        checks.check_choice("zero", zero, ("unlabelled", "class"))
    counts = count_confusion(labels, truth, nodata)
    known = counts if zero == "class" else drop_true_values(counts, [0])
    if not known:
        raise ValueError("truth is 0 or missing everywhere, so nothing can be compared.")
    values, found = {true for true, _ in known}, {label for _, label in counts} - {0}
    is_paired = checks.check_flag("match", match) or zero == "class"
    if zero is None and len(known) < len(counts) and len(values) == len(found) - 1:
        emit_warnings([
            f"truth holds 0 and {_listed(values)}, for {len(found)} labelled classes. Its 0 was "
            'ignored. Pass zero="class" if that is a class, or zero="unlabelled" if not.'
        ])  # fmt: skip
    elif not is_paired and values - found and found - values:
        emit_warnings([
            f"truth holds {_listed(values)}, but labels holds {_listed(found)}. Pass match=True "
            "if they number the classes otherwise, or nodata for a value that is no class."
        ])  # fmt: skip
    if not is_paired:
        return build_assessment(known)
    pairs = match_classes(known)
    spare = iter(range(max(values) + 1, max(values) + 1 + len(found)))
    numbers = {label: pairs[label] if label in pairs else next(spare) for label in sorted(found)}
    return build_assessment(known, labels_as=numbers, pairs=pairs)


def count_confusion(
    labels: ImageLike, truth: ImageLike, nodata: float | None = None
) -> ConfusionCounts:
    """Counted a block at a time, so that lazy arrays need little memory."""
    arrays = [each if hasattr(each, "shape") else np.asarray(each) for each in (labels, truth)]
    shape = tuple(arrays[0].shape)
    if shape != tuple(arrays[1].shape):
        raise ValueError(f"labels has shape {shape}, but truth has {tuple(arrays[1].shape)}.")
    sides = [*[1] * (len(shape) - 2), _BLOCK, _BLOCK][: len(shape)]
    counts: ConfusionCounts = Counter()
    for at in np.ndindex(*(-(-n // side) for n, side in zip(shape, sides, strict=True))):
        checkpoint()
        window = tuple(slice(n * side, (n + 1) * side) for n, side in zip(at, sides, strict=True))
        parts = (each[window] for each in arrays)  # type: ignore[index]
        found, true = (np.asanyarray(da.compute(p)[0]) for p in parts)
        counts.update(_counted(found, true, nodata))
    return counts


def _counted(labels: np.ndarray, truth: np.ndarray, nodata: float | None) -> ConfusionCounts:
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
    if len(distinct) > _MAX_VALUES or (distinct % 1).any():
        raise ValueError(
            f"{name} must hold a whole number for each of at most {_MAX_VALUES} classes, but has "
            f"{len(distinct):,} values from {distinct[0]:g} to {distinct[-1]:g}. Is it an image?"
        )
    return [int(value) for value in distinct], places


def drop_true_values(counts: ConfusionCounts, values: Collection[int]) -> ConfusionCounts:
    """Less the pixels whose truth is one of these."""
    return Counter({pair: n for pair, n in counts.items() if pair[0] not in values})


def match_classes(counts: ConfusionCounts) -> dict[int, int]:
    """For each label but 0, a true value of its own, so that the most pixels agree."""
    values, found = sorted({t for t, _ in counts}), sorted({n for _, n in counts} - {0})
    shared = np.array([[counts[t, n] for t in values] for n in found]).reshape(-1, len(values))
    rows, columns = linear_sum_assignment(shared, maximize=True)
    return {found[row]: values[column] for row, column in zip(rows, columns, strict=True)}


def build_assessment(
    counts: ConfusionCounts,
    *,
    truth_as: Mapping[int, int] | None = None,
    labels_as: Mapping[int, int] | None = None,
    also: Iterable[int] = (),
    pairs: Mapping[int, int] | None = None,
    note: str = "",
    is_reinterpreted: bool = False,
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
    return Assessment(
        float(accuracy), float(kappa), confusion, table, dict(pairs or {}), note, is_reinterpreted
    )


def _listed(values: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(values)))


ZeroMeaning = Literal["auto", "unlabelled", "class"]
ZEROS = ("auto", "unlabelled", "class")

_FILLERS = (255, 65535, 2**31 - 1, 2**32 - 1)  # what programs write for "ignore", as are negatives
_SMALL = 32


class AmbiguousZeroError(ValueError):
    """The truth does not show whether its 0 is a class. The caller adds how to say so."""


def assess_map(
    labels: ImageLike,
    truth: ImageLike,
    names: Mapping[int, str],
    *,
    numbered: bool,
    zero: ZeroMeaning = "auto",
    nodata: float | None = None,
    truth_names: Mapping[int, str] | None = None,
) -> Assessment:
    """The report has the labels' numbers, and its note says what was decided."""
    counts = count_confusion(labels, truth, nodata)
    return assess_counts(
        counts,
        names,
        numbered=numbered,
        zero=zero,
        has_nodata=bool(nodata),
        truth_names=truth_names,
    )[0]


def assess_counts(
    counts: ConfusionCounts,
    names: Mapping[int, str],
    *,
    numbered: bool,
    zero: ZeroMeaning = "auto",
    has_nodata: bool = False,
    truth_names: Mapping[int, str] | None = None,
) -> tuple[Assessment, dict[int, int]]:
    """The report, and the class that each true value has in it.

    `names` has every class of the result. It is `numbered` if the user chose their numbers, as by
    painting: a truth with those numbers is then taken at its word. Names come before numbers, and
    classes that neither pairs are paired by overlap. A true class left over gets a new number.
    """
    checks.check_choice("zero", zero, ZEROS)
    notes = []
    if fillers := _fillers({true for true, _ in counts}, names, truth_names or {}):
        counts = drop_true_values(counts, fillers)
        notes.append(f"The truth's {', '.join(map(str, fillers))} was taken for nodata.")
    values = {true for true, _ in counts}
    if 0 in values and zero == "auto":
        zero = _meaning_of_zero(values, len(names), truth_names, bool(fillers) or has_nodata)
        notes += ["The truth's 0 was taken for a class."] if zero == "class" else []
    if zero != "class":
        counts, values = drop_true_values(counts, [0]), values - {0}
    if not counts:
        raise ValueError("The truth has no labelled pixel on this image.")

    is_reinterpreted = bool(notes)
    numbers = _by_name(values, names, truth_names or {})
    if not numbers and numbered and values <= names.keys():
        numbers = {value: value for value in values}
    if rest := _unpaired(counts, numbers):
        numbers |= (guessed := {true: label for label, true in match_classes(rest).items()})
        called = {true: (truth_names or {}).get(true, true) for true in sorted(guessed)}
        said = ", ".join(f"{text} is {names.get(guessed[n], n)}" for n, text in called.items())
        notes.append(f"Paired by overlap: {said}.")
    pairs = {label: true for true, label in numbers.items()}
    first = max(*names, *(label for _, label in counts)) + 1
    for n, true in enumerate(sorted(values - numbers.keys())):
        numbers[true] = first + n
        text = (truth_names or {}).get(true, true)
        notes.append(f"No class stands for the truth's {text}, which is class {first + n} here.")
    report = build_assessment(
        counts,
        truth_as=numbers,
        also=names,
        pairs=pairs,
        note=" ".join(notes),
        is_reinterpreted=is_reinterpreted,
    )
    return report, numbers


def colours_to_labels(colours: Array) -> Array:
    """For a truth painted in colours, along the last axis. Black is 0, and grey keeps its level."""
    red, green, blue = (colours[..., n].astype(np.int64) for n in range(3))
    return np.where(
        (red == green) & (green == blue), red, (1 << 24) + (red << 16) + (green << 8) + blue
    )


def _fillers(values: set[int], names: Mapping[int, str], named: Mapping[int, str]) -> list[int]:
    """Values far from the others, which by themselves are enough for the classes."""
    odd = {n for n in values - names.keys() - named.keys() if n < 0 or n in _FILLERS}
    rest = values - odd
    is_enough = len(rest) >= len(names) and max(rest, default=0) <= _SMALL
    return sorted(odd) if is_enough else []


def _meaning_of_zero(
    values: set[int], n_classes: int, named: Mapping[int, str] | None, has_nodata: bool
) -> ZeroMeaning:
    if named:
        return "class" if 0 in named else "unlabelled"
    if len(values) > n_classes or len(values) == 1:
        return "unlabelled"
    if has_nodata or len(values) == n_classes == 2:
        return "class"
    raise AmbiguousZeroError(
        f"The truth holds {', '.join(map(str, sorted(values)))}, and the result has {n_classes} "
        "classes. Is the truth's 0 a class, or does it mean unlabelled?"
    )


def _by_name(
    values: set[int], names: Mapping[int, str], truth_names: Mapping[int, str]
) -> dict[int, int]:
    labels = {name.casefold(): label for label, name in names.items()}
    called = {true: name.casefold() for true, name in truth_names.items() if true in values}
    return {true: labels[name] for true, name in called.items() if name in labels}


def _unpaired(counts: ConfusionCounts, numbers: Mapping[int, int]) -> ConfusionCounts:
    taken = {0, *numbers.values()}
    rest = drop_true_values(counts, numbers)
    return type(counts)({pair: n for pair, n in rest.items() if pair[1] not in taken})


def misclassification(labels: ArrayLike, truth: ArrayLike, *, match: bool = False) -> float:
    """The fraction of pixels whose label is wrong. Pixels with truth 0 are ignored.

    With both ranked by h, as `segment` and `phantom` give them, this is the paper's rate. For a
    truth in another order, ``match=True`` first pairs the classes as well as possible. Label 0 is
    never paired, so it is wrong wherever there is a truth.

    Examples
    --------
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0])
    1.0
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0], match=True)
    0.0
    """
    labels, truth = np.asarray(labels), np.asarray(truth)
    if labels.shape != truth.shape:
        raise ValueError(f"labels has shape {labels.shape}, but truth has {truth.shape}.")
    known = truth != 0
    if not known.any():
        raise ValueError("truth is 0 everywhere, and 0 means unlabelled: nothing can be compared.")
    labels, truth = labels[known], truth[known]
    if not match:
        return float(np.mean(labels != truth))
    found, rows = np.unique(labels, return_inverse=True)
    true, columns = np.unique(truth, return_inverse=True)
    overlap = np.bincount(rows * len(true) + columns, minlength=len(found) * len(true))
    overlap = overlap.reshape(len(found), len(true))[found != 0]
    return float(1 - overlap[linear_sum_assignment(overlap, maximize=True)].sum() / truth.size)
