"""The accuracy of labels against a ground truth."""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

import dask.array as da
import numpy as np
from scipy.optimize import linear_sum_assignment

from napari_regularity import checks
from napari_regularity.images.source import Array, ImageLike, ImageSource, broadcast_to_image
from napari_regularity.legend import Legend
from napari_regularity.progress import checkpoint

ZEROS = ("auto", "unlabelled", "class")
_BLOCK = 2048
_COUNTED = 2**20  # pixels at a time, each of which takes some 50 bytes
_MAX_VALUES = 256
_FILLERS = (255, 65535, 2**31 - 1, 2**32 - 1)  # what programs write for "ignore", as are negatives
_MAX_CLASSES = 32

# The number of pixels for each (true value, label). Those of several images add up.
ConfusionCounts: TypeAlias = Counter[tuple[int, int]]
ZeroMeaning = Literal["auto", "unlabelled", "class"]


class AmbiguousZeroError(ValueError):
    """The truth does not show whether its 0 is a class. The caller adds how to say so."""


@runtime_checkable
class NamedTruth(Protocol):
    """A truth that knows its classes and its gaps, as `read_labels` gives one."""

    @property
    def truth(self) -> Array:
        """The true values, masked where they are not known."""

    @property
    def names(self) -> Mapping[int, str]:
        """The name of each true value that has one."""

    @property
    def has_nodata(self) -> bool:
        """Whether it marks unlabelled pixels otherwise than by 0."""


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
        """Return all figures as columns, with a row for each true class and one for the whole."""
        titles = [Legend(names or {}).name(n) for n in self.classes["label"].tolist()]
        blank: list[object] = [None] * len(titles)
        columns: dict[str, list[object]] = {"name": [*titles, "all"]}
        columns |= {key: [*column.tolist(), None] for key, column in self.classes.items()}
        for n, (name, counts) in enumerate(
            zip([*titles, "nothing"], self.confusion.T, strict=False)
        ):
            title = f"labelled {name}" + (f" ({n + 1})" if titles.count(name) > 1 else "")
            columns[title] = [*counts.tolist(), int(counts.sum())]
        return columns | {"accuracy": [*blank, self.accuracy], "kappa": [*blank, self.kappa]}

    def __repr__(self) -> str:
        return f"<Assessment: accuracy {self.accuracy:.4f}, kappa {self.kappa:.4f}>"


def assess(
    labels: ImageLike,
    truth: ImageLike | NamedTruth,
    match: bool = False,
    *,
    zero: ZeroMeaning | None = None,
    nodata: float | None = None,
    scribbles: ImageLike | None = None,
    names: Mapping[int, str] | None = None,
    truth_names: Mapping[int, str] | None = None,
    ignored: Collection[int] = (),
) -> Assessment:
    """Compare labels with a truth of the same shape. Label 0 is wrong wherever there is a truth.

    Classes are paired by name, then by number if the truth has the numbers of the labels, and
    otherwise by their overlap. The report's ``note`` says what was decided.

    Parameters
    ----------
    labels, truth
        Whole numbers, or for the truth what `read_labels` gives. Pixels whose truth is NaN or
        masked are ignored, and so is a value such as 255 or -1 beside a full set of classes.
    match
        Pair by overlap even if the truth has the numbers of the labels.
    zero
        Whether the truth's 0 is a ``"class"`` or ``"unlabelled"``. By default it is a class in a
        mask such as 0 and 255, and unlabelled beside a full set of classes.
    nodata
        A further value of the truth to ignore.
    scribbles
        The strokes that the labels were learned from. Painted pixels are right by definition, so
        they are left out.
    names, truth_names
        The name of each label, and of each true value. With `names`, the report has the numbers
        of the labels, and otherwise those of the truth.
    ignored
        Labels such as `Classes.ignored`. A pixel that is of such a class in the labels or in the
        truth is left out.

    Raises
    ------
    ValueError
        If the truth does not show what its 0 means. Then give `zero`.

    Examples
    --------
    >>> report = assess([1, 1, 2, 2, 2], [1, 2, 2, 2, 0])
    >>> report.accuracy, report.kappa, report.confusion.tolist()
    (0.75, 0.5, [[1, 0], [1, 2]])
    >>> assess([1, 1, 2], [255, 255, 0]).accuracy
    1.0
    """
    is_numbered, has_nodata = not checks.check_flag("match", match), bool(nodata)
    if isinstance(truth, NamedTruth):
        has_nodata |= truth.has_nodata
        truth_names, truth = truth_names or truth.names, truth.truth
    counts = count_confusion(labels, truth, nodata, scribbles)
    options: dict[str, Any] = {
        "zero": zero or "auto",
        "has_nodata": has_nodata,
        "truth_names": truth_names,
        "ignored": ignored,
    }
    if names is not None:
        return assess_counts(counts, names, numbered=is_numbered, **options)[0]
    # Named classes have whatever numbers their file gave them.
    is_numbered &= not Legend(truth_names or {}).has_own_names
    try:
        report, numbers = assess_counts(
            counts, _likely_classes(counts), numbered=is_numbered, **options
        )
    except AmbiguousZeroError as error:
        raise AmbiguousZeroError(f'{error} Pass zero="class" or zero="unlabelled".') from None
    counts = Counter({pair: n for pair, n in counts.items() if pair[0] in numbers})
    counts = drop_labels(counts, ignored)
    spare = itertools.count(max(numbers) + 1)
    is_paired = match or any(label != true for label, true in report.pairs.items())
    found = sorted({label for _, label in counts} - {0}) if is_paired else []
    return build_assessment(
        counts,
        labels_as={n: report.pairs[n] if n in report.pairs else next(spare) for n in found},
        pairs=report.pairs if is_paired else None,
        note=report.note,
        is_reinterpreted=report.is_reinterpreted,
    )


def misclassification(
    labels: ImageLike,
    truth: ImageLike | NamedTruth,
    *,
    match: bool = False,
    zero: ZeroMeaning | None = None,
) -> float:
    """Return the fraction of the truth's pixels whose label is wrong, as `assess` reads them.

    With both ranked by h, as `segment` and `phantom` give them, this is the paper's rate. For a
    truth with the same numbers in another order, ``match=True`` pairs the classes by overlap.

    Examples
    --------
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0])
    1.0
    >>> misclassification([1, 1, 2, 2], [2, 2, 1, 0], match=True)
    0.0
    >>> misclassification([1, 1, 1, 2], [0, 0, 255, 255])
    0.25
    """
    confusion = assess(labels, truth, match, zero=zero).confusion
    return float((confusion.sum() - confusion.trace()) / confusion.sum())


def _likely_classes(counts: ConfusionCounts) -> dict[int, str]:
    """Return the classes that bare labels stand for, some of which may have got no pixel."""
    found, values = {label for _, label in counts} - {0}, {true for true, _ in counts} - {0}
    if found <= values:
        found |= {value for value in values if 0 < value <= _MAX_CLASSES}
    found |= set(sorted({1, 2} - found)[: max(2 - len(found), 0)])
    return dict(Legend().for_labels(found).names)


def assess_counts(
    counts: ConfusionCounts,
    names: Mapping[int, str],
    *,
    numbered: bool,
    zero: ZeroMeaning = "auto",
    has_nodata: bool = False,
    truth_names: Mapping[int, str] | None = None,
    ignored: Collection[int] = (),
) -> tuple[Assessment, dict[int, int]]:
    """Assess counts of pixels, and also return the class that each true value has there.

    `names` has every class of the result. It is `numbered` if the user chose their numbers, as by
    painting: a truth with those numbers is then taken at its word. Names come before numbers, and
    classes that neither pairs are paired by overlap. A true class left over gets a new number.
    The `ignored` labels, and the true values that they are paired with, are left out.
    """
    checks.check_choice("zero", zero, ZEROS)
    notes = []
    # A truth need not have an ignored class, so it counts only if the truth shows that it has.
    values = {true for true, _ in counts}
    stated = {*values, *_by_name(values, names, truth_names or {}).values()}
    names = {
        label: name for label, name in names.items() if label in stated or label not in ignored
    }
    counts = drop_labels(counts, set(ignored) - set(names))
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
        raise ValueError("The truth is 0 or missing everywhere, so nothing can be compared.")

    is_reinterpreted = bool(notes)
    numbers = _by_name(values, names, truth_names or {})
    if numbered and values <= names.keys() and all(numbers[n] == n for n in numbers):
        numbers = {value: value for value in values}
    if rest := _unpaired(counts, numbers):
        numbers |= (guessed := {true: label for label, true in match_classes(rest).items()})
        titles = {true: (truth_names or {}).get(true, true) for true in sorted(guessed)}
        listed = ", ".join(f"{text} is {names.get(guessed[n], n)}" for n, text in titles.items())
        notes.append(f"Paired by overlap: {listed}.")
    pairs = {label: true for true, label in numbers.items()}
    first = max(*names, *(label for _, label in counts)) + 1
    for n, true in enumerate(sorted(values - numbers.keys())):
        numbers[true] = first + n
        text = (truth_names or {}).get(true, true)
        notes.append(f"No class stands for the truth's {text}, which is class {first + n} here.")
    if ignored:
        numbers = {true: label for true, label in numbers.items() if label not in ignored}
        counts = drop_labels(drop_true_values(counts, values - numbers.keys()), ignored)
        if not counts:
            raise ValueError("All pixels with a truth are of ignored classes.")
        notes.append("Pixels of the ignored classes were left out.")
    report = build_assessment(
        counts,
        truth_as=numbers,
        also=names.keys() - set(ignored),
        pairs=pairs,
        note=" ".join(notes),
        is_reinterpreted=is_reinterpreted,
    )
    return report, numbers


def count_confusion(
    labels: ImageLike,
    truth: ImageLike,
    nodata: float | None = None,
    scribbles: ImageLike | None = None,
) -> ConfusionCounts:
    """Count the unpainted pixels of each (true value, label), in blocks that bound the memory."""
    arrays = [each if hasattr(each, "shape") else np.asarray(each) for each in (labels, truth)]
    shape = tuple(arrays[0].shape)
    if shape != tuple(arrays[1].shape):
        raise ValueError(f"labels has shape {shape}, but truth has {tuple(arrays[1].shape)}.")
    if scribbles is not None:
        arrays.append(broadcast_to_image("scribbles", scribbles, shape))
    sides = [*[1] * (len(shape) - 2), _BLOCK, _BLOCK][: len(shape)]
    counts: ConfusionCounts = Counter()
    for block in np.ndindex(*(-(-n // side) for n, side in zip(shape, sides, strict=True))):
        checkpoint()
        window = tuple(
            slice(n * side, (n + 1) * side) for n, side in zip(block, sides, strict=True)
        )
        blocks = (each[window] for each in arrays)  # type: ignore[index]
        found, true, *painted = (np.asanyarray(da.compute(p)[0]) for p in blocks)
        if painted:
            true = np.ma.masked_where(painted[0] != 0, true)
        found, true = found.ravel(), true.ravel()
        for start in range(0, len(found), _COUNTED):
            part = np.s_[start : start + _COUNTED]
            counts.update(_counted(found[part], true[part], nodata))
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
    """Return the values that occur, and each pixel's index among them."""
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


def present_pixels(source: ImageSource) -> Array:
    """Return where an image has data. Elsewhere a truth does not count."""
    image, axis = source.image, source.channel_axis
    fill = da.ma.filled if isinstance(image, da.Array) else np.ma.filled
    present: Any = fill(np.isfinite(image), False)
    if axis is None:
        return present
    return present.all(axis) & (image[..., -1] != 0) if source.alpha else present.all(axis)


def drop_labels(counts: ConfusionCounts, labels: Collection[int]) -> ConfusionCounts:
    """Return the counts without the pixels that have one of these labels."""
    return Counter({pair: n for pair, n in counts.items() if pair[1] not in labels})


def drop_true_values(counts: ConfusionCounts, values: Collection[int]) -> ConfusionCounts:
    """Return the counts without the pixels whose truth is one of these values."""
    return Counter({pair: n for pair, n in counts.items() if pair[0] not in values})


def match_classes(counts: ConfusionCounts) -> dict[int, int]:
    """Give each label but 0 a true value of its own, so that the most pixels agree."""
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
    """Compute the figures from counts, with either side renumbered.

    The classes in `also` get a row even if no pixel has them.
    """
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


def colours_to_labels(colours: Array) -> Array:
    """Number the colours along the last axis. Black is 0, and grey keeps its level."""
    red, green, blue = (colours[..., n].astype(np.int64) for n in range(3))
    return np.where(
        (red == green) & (green == blue), red, (1 << 24) + (red << 16) + (green << 8) + blue
    )


def _fillers(values: set[int], names: Mapping[int, str], named: Mapping[int, str]) -> list[int]:
    """Return the values that lie far from the others, if those are enough for the classes."""
    odd = {n for n in values - names.keys() - named.keys() if n < 0 or n in _FILLERS}
    rest = values - odd
    is_enough = len(rest) >= len(names) and max(rest, default=0) <= _MAX_CLASSES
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
    """Pair the true values with the labels of the same name. "class 1" is no name, but a number."""
    labels = {name.casefold(): label for label, name in Legend(names).custom_names.items()}
    titles = {true: name.casefold() for true, name in truth_names.items() if true in values}
    return {true: labels[name] for true, name in titles.items() if name in labels}


def _unpaired(counts: ConfusionCounts, numbers: Mapping[int, int]) -> ConfusionCounts:
    taken = {0, *numbers.values()}
    rest = drop_true_values(counts, numbers)
    return type(counts)({pair: n for pair, n in rest.items() if pair[1] not in taken})
