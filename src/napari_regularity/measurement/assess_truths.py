"""Assess a map against a truth as users have them: in any numbering, and whatever 0 means."""

from collections.abc import Mapping
from typing import Literal

import numpy as np

from napari_regularity import checks
from napari_regularity.arrays import Array, ImageLike
from napari_regularity.measurement.assess import (
    Assessment,
    Overlap,
    best_pairs,
    overlap,
    report_of,
    without,
)

Zero = Literal["auto", "unlabelled", "class"]
ZEROS = ("auto", "unlabelled", "class")

_FILLERS = (255, 65535, 2**31 - 1, 2**32 - 1)  # what programs write for "ignore", as are negatives
_SMALL = 32


class WhatIsZero(ValueError):
    """The truth does not show whether its 0 is a class. The caller adds how to say so."""


def assess_map(
    labels: ImageLike,
    truth: ImageLike,
    names: Mapping[int, str],
    *,
    numbered: bool,
    zero: Zero = "auto",
    nodata: float | None = None,
    truth_names: Mapping[int, str] | None = None,
) -> Assessment:
    """The report has the labels' numbers, and its note says what was decided."""
    counts = overlap(labels, truth, nodata)
    return assess_counts(
        counts,
        names,
        numbered=numbered,
        zero=zero,
        has_nodata=bool(nodata),
        truth_names=truth_names,
    )[0]


def assess_counts(
    counts: Overlap,
    names: Mapping[int, str],
    *,
    numbered: bool,
    zero: Zero = "auto",
    has_nodata: bool = False,
    truth_names: Mapping[int, str] | None = None,
) -> tuple[Assessment, dict[int, int]]:
    """The report, and the class that each true value has in it.

    `names` has every class of the result. It is `numbered` if the user chose their numbers, as by
    painting: a truth with those numbers is then taken at its word. Names come before numbers, and
    classes that neither pairs are paired by overlap. A true class left over gets a new number.
    """
    checks.choice("zero", zero, ZEROS)
    notes = []
    if fillers := _fillers({true for true, _ in counts}, names, truth_names or {}):
        counts = without(counts, fillers)
        notes.append(f"The truth's {', '.join(map(str, fillers))} was taken for nodata.")
    values = {true for true, _ in counts}
    if 0 in values and zero == "auto":
        zero = _meaning_of_zero(values, len(names), truth_names, bool(fillers) or has_nodata)
        notes += ["The truth's 0 was taken for a class."] if zero == "class" else []
    if zero != "class":
        counts, values = without(counts, [0]), values - {0}
    if not counts:
        raise ValueError("The truth has no labelled pixel on this image.")

    numbers = _by_name(values, names, truth_names or {})
    if not numbers and numbered and values <= names.keys():
        numbers = {value: value for value in values}
    if rest := _unpaired(counts, numbers):
        numbers |= (guessed := {true: label for label, true in best_pairs(rest).items()})
        called = {true: (truth_names or {}).get(true, true) for true in sorted(guessed)}
        said = ", ".join(f"{text} is {names.get(guessed[n], n)}" for n, text in called.items())
        notes.append(f"Paired by overlap: {said}.")
    pairs = {label: true for true, label in numbers.items()}
    first = max(*names, *(label for _, label in counts)) + 1
    for n, true in enumerate(sorted(values - numbers.keys())):
        numbers[true] = first + n
        text = (truth_names or {}).get(true, true)
        notes.append(f"No class stands for the truth's {text}, which is class {first + n} here.")
    report = report_of(counts, truth_as=numbers, also=names, pairs=pairs, note=" ".join(notes))
    return report, numbers


def numbered_by_colour(colours: Array) -> Array:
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
) -> Zero:
    if named:
        return "class" if 0 in named else "unlabelled"
    if len(values) > n_classes or len(values) == 1:
        return "unlabelled"
    if has_nodata or len(values) == n_classes == 2:
        return "class"
    raise WhatIsZero(
        f"The truth holds {', '.join(map(str, sorted(values)))}, and the result has {n_classes} "
        "classes. Is the truth's 0 a class, or does it mean unlabelled?"
    )


def _by_name(
    values: set[int], names: Mapping[int, str], truth_names: Mapping[int, str]
) -> dict[int, int]:
    labels = {name.casefold(): label for label, name in names.items()}
    called = {true: name.casefold() for true, name in truth_names.items() if true in values}
    return {true: labels[name] for true, name in called.items() if name in labels}


def _unpaired(counts: Overlap, numbers: Mapping[int, int]) -> Overlap:
    taken = {0, *numbers.values()}
    rest = without(counts, numbers)
    return type(counts)({pair: n for pair, n in rest.items() if pair[1] not in taken})
