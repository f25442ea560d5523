"""The comparison of groups of samples, such as treated animals and controls.

The unit of all statistics is the sample. Its images, objects and pixels are not independent, so
they are pooled into one value first.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy import special

from napari_regularity.measurement.regions import Table

_LEVEL = 0.05
_IMAGING = ("sharpness", "noise")


def pool_samples(rows: Mapping[str, Collection[object]], columns: Iterable[str]) -> Table:
    """Pool rows of images, planes or objects into a row for each group, sample and class.

    `rows` has the columns ``group``, ``sample`` and ``area``, and for classes ``label`` and
    ``name``. The result has these, the number ``n_rows`` that were pooled, the class's ``share`` of
    the sample's area, and the mean of each of `columns` over the rows that have a value.
    """
    table = {name: np.asarray(column, object) for name, column in rows.items()}
    keys: list[str] = [name for name in ("group", "sample", "label", "name") if name in table]
    members = _rows_by_key(table, keys)
    areas = _to_floats(table["area"])
    totals = {key: areas[at].sum() for key, at in _rows_by_key(table, keys[:2]).items()}
    pooled = {name: np.array([key[n] for key in members], object) for n, name in enumerate(keys)}
    pooled["n_rows"] = np.array([len(indices) for indices in members.values()])
    pooled["area"] = np.array([areas[indices].sum() for indices in members.values()])
    with np.errstate(invalid="ignore"):
        pooled["share"] = pooled["area"] / [totals[key[:2]] for key in members]
    for name in columns:
        values = _to_floats(table[name])
        pooled[name] = np.array([_mean_interval(values[at])[1] for at in members.values()])
    return pooled


def join_samples(samples: Table, others: Table, columns: Iterable[str]) -> Table:
    """Add columns of another table of `pool_samples`, with NaN for the samples that it lacks."""
    keys: list[str] = [name for name in ("group", "sample", "label") if name in samples]
    rows = _rows_by_key(others, keys)
    order = [rows.get(key, [-1])[0] for key in zip(*(samples[n] for n in keys), strict=True)]
    return samples | {name: np.r_[others[name], np.nan][order] for name in columns}


def compare_groups(
    samples: Mapping[str, Collection[object]], column: str, control: str | None = None
) -> Table:
    """Return a row for each group and class, from a table of `pool_samples`.

    ``n`` counts the samples that have a value in `column`. Their ``mean`` has Student's 95 %
    interval, ``mean_low`` and ``mean_high``. With a `control`, ``difference`` is the group's mean
    less the control's, with Welch's interval and two-sided ``p``, uncorrected for the number of
    comparisons. An interval is NaN where a group has fewer than two samples.
    """
    table = {name: np.asarray(values, object) for name, values in samples.items()}
    keys: list[str] = [name for name in ("group", "label", "name") if name in table]
    groups = list(dict.fromkeys(table["group"]))
    if control is not None and control not in groups:
        raise ValueError(f"There is no group {control!r}. Choose from {', '.join(groups)}.")
    all_values = _to_floats(table[column])
    values = {key: all_values[indices] for key, indices in _rows_by_key(table, keys).items()}
    compared = {name: np.array([key[n] for key in values], object) for n, name in enumerate(keys)}
    means = zip(*map(_mean_interval, values.values()), strict=True)
    compared |= zip(("n", "mean", "mean_low", "mean_high"), map(np.array, means), strict=True)
    if control is not None:
        absent = np.empty(0)
        differences = [
            _welch(absent if key[0] == control else own, values.get((control, *key[1:]), absent))
            for key, own in values.items()
        ]
        names = "difference", "difference_low", "difference_high", "p"
        compared |= zip(names, np.transpose(differences), strict=True)
    return compared


def imaging_warnings(rows: Mapping[str, Collection[object]]) -> list[str]:
    """Warn where groups differ in how they were imaged, which changes h as the texture does.

    `rows` are those of a table of `measure` or `segment`, with the columns ``group`` and
    ``sample``. For the samples' sharpness and noise, each pair of groups gets Welch's test, at 5 %
    over all tests together (Bonferroni).
    """
    table = {name: np.asarray(values, object) for name, values in rows.items()}
    members = _rows_by_key(table, ["group", "sample"])
    pairs = list(combinations(dict.fromkeys(table["group"]), 2))
    warnings = []
    for column in (name for name in _IMAGING if name in table):
        values = _to_floats(table[column])
        means: dict[str, list[float]] = {}
        for (group, _), indices in members.items():
            means.setdefault(group, []).append(_mean_interval(values[indices])[1])
        for first, second in pairs:
            p = _welch(np.array(means[first]), np.array(means[second]))[3]
            if p < _LEVEL / (len(pairs) * len(_IMAGING)):
                warnings.append(
                    f"{first} and {second} differ in {column} "
                    f"({np.nanmean(means[first]):.3g} against {np.nanmean(means[second]):.3g}), so "
                    "a difference in h may come from the imaging."
                )
    return warnings


def _rows_by_key(table: Table, names: Sequence[str]) -> dict[tuple, list[int]]:
    """List the rows that have each combination of values in these columns."""
    rows: dict[tuple, list[int]] = {}
    for number, key in enumerate(zip(*(table[name] for name in names), strict=True)):
        rows.setdefault(key, []).append(number)
    return rows


def _to_floats(column: np.ndarray) -> np.ndarray:
    return np.array([np.nan if value is None else value for value in column], float)


def _mean_interval(values: np.ndarray) -> tuple[int, float, float, float]:
    """Return the count of the finite values, and their mean with its 95 % interval."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return len(values), values[0] if len(values) else np.nan, np.nan, np.nan
    half = special.stdtrit(len(values) - 1, 1 - _LEVEL / 2) * np.sqrt(
        values.var(ddof=1) / len(values)
    )
    return len(values), values.mean(), values.mean() - half, values.mean() + half


def _welch(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float, float]:
    """Return the difference of two means, its 95 % interval, and p, for unequal variances."""
    pair = [values[np.isfinite(values)] for values in (first, second)]
    counts = np.array([len(values) for values in pair])
    difference = pair[0].mean() - pair[1].mean() if counts.all() else np.nan
    if counts.min() < 2 or not any(np.ptp(values) for values in pair):
        return difference, np.nan, np.nan, np.nan
    variances = np.array([values.var(ddof=1) for values in pair]) / counts
    error = np.sqrt(variances.sum())
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (counts - 1))
    half = special.stdtrit(freedom, 1 - _LEVEL / 2) * error
    p = 2 * special.stdtr(freedom, -abs(difference) / error)
    return difference, difference - half, difference + half, p
