"""Point counting on the results of a run, through a table that a person fills in."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import numpy as np

from napari_regularity.batch.inputs import match_file, read_table, short_paths
from napari_regularity.batch.manifest import load_records
from napari_regularity.batch.tables import TABLE
from napari_regularity.files.image import ImageFile
from napari_regularity.files.reading import ImageRef, read_label_file
from napari_regularity.legend import Legend
from napari_regularity.measurement.points import PointCounter, common_pixel_sizes, sample_points
from napari_regularity.measurement.regions import Table

_SKIPPED = ("", "0", "?", "skip")


@dataclass(frozen=True)
class RunResults:
    """The labels of the images that a folder's regions.csv lists, and their classes."""

    labels: dict[ImageRef, ImageFile]
    legend: Legend
    unit: str  # of length, as in the table; a TIFF of labels may state another


def draw_points(folder: Path, count: int, seed: int) -> Table:
    """Return a table of random points on a run's images, with an empty column for the answers."""
    files = open_results(folder).labels
    maps = [file.data for file in files.values()]
    points = sample_points(maps, count, seed)
    return points_table(list(files), [each.shape for each in maps], points, [""] * count)


def points_table(
    refs: Sequence[ImageRef],
    shapes: Sequence[tuple[int, ...]],
    points: np.ndarray,
    answers: Sequence[str],
) -> Table:
    """Return points on images of these shapes, as `estimate_from_file` reads them."""
    names = short_paths(ref.path for ref in refs)
    table = {"file": np.array([names[refs[n].path] for n in points[:, 0]], object)}
    if any(ref.position for ref in refs):
        table["position"] = np.array([refs[n].position for n in points[:, 0]], object)
    if points.shape[1] > 3:
        stacks = [(1,) * (points.shape[1] - 1 - len(shape)) + shape[:-2] for shape in shapes]
        table["plane"] = np.array([np.ravel_multi_index(p[1:-2], stacks[p[0]]) for p in points])
    table |= {"y": points[:, -2], "x": points[:, -1], "answer": np.array(answers, object)}
    return table | {"n_images": np.full(len(points), len(refs))}


def estimate_from_file(folder: Path, path: Path) -> Table:
    """Return the table of `estimate_shares` for a run's images and a file of answered points."""
    results = open_results(folder)
    refs, maps = list(results.labels), [file.data for file in results.labels.values()]
    ndim, names = max(each.ndim for each in maps), dict(results.legend.names)
    points, answers = [], []
    for line, row in read_table(path, ("file", "y", "x", "answer")).items():
        where = f"Line {line} of {path.name}"
        if row.get("n_images") and _parse_index(row, "n_images", np.inf, where) != len(refs):
            raise ValueError(
                f"The points were drawn on {row['n_images']} image(s), but {folder} has results "
                f"of {len(refs)}. Draw new points."
            )
        ref, *others = match_file(row, refs, where)
        shape = maps[refs.index(ref)].shape
        if others or (len(shape) > 2 and not row.get("plane")):
            raise ValueError(f"{where} needs a {'position' if others else 'plane'}.")
        stack = (1,) * (ndim - len(shape)) + shape[:-2]
        plane = _parse_index(row, "plane", np.prod(stack), where) if row.get("plane") else 0
        y, x = (_parse_index(row, name, n, where) for name, n in zip("yx", shape[-2:], strict=True))
        points.append([refs.index(ref), *(np.unravel_index(plane, stack) if stack else ()), y, x])
        answers.append(_parse_answer(row["answer"], names, where))
    if not any(answers):
        raise ValueError(f"{path.name} has no answer. Enter each point's true class.")
    grids = [(file.grid, file.shape) for file in results.labels.values()]
    sizes, unit = common_pixel_sizes(grids, results.unit)
    table = PointCounter(maps, np.array(points), sizes).estimate(
        answers, names=names, ignored=results.legend.ignored
    )
    return table | {"area_unit": np.full(len(table["label"]), unit)}


def open_results(folder: Path) -> RunResults:
    """Open the labels of a finished run, without reading their pixels."""
    folder = folder.expanduser().resolve()
    if not (records := load_records(folder)) or not (folder / TABLE).exists():
        raise ValueError(f"{folder} is not the output folder of a finished run of segment.")
    rows = read_table(folder / TABLE, ("results", "class_set", "label", "name", "share")).values()
    if len({row["class_set"] for row in rows}) > 1:
        raise ValueError(
            f"The images in {folder} have different sets of classes, so they have no common "
            "shares. Segment those with the same channels by themselves, and without --refit."
        )
    listed = {row["results"] for row in rows}
    labels = {
        ImageRef(record.path(folder), record.position): read_label_file(
            path / "labels" / "texture" if path.is_dir() else path, lazy=True
        )
        for name, record in records.items()
        if normalize("NFC", name).strip() in listed
        for path in [folder / record.labels]
    }
    names = {int(row["label"]): row["name"] for row in rows}
    ignored = frozenset(names) - {int(row["label"]) for row in rows if row["share"]}
    unit = next(iter(rows)).get("area_unit", "").removesuffix("²")
    return RunResults(labels, Legend(names, ignored=ignored), unit)


def _parse_index(row: dict[str, str], name: str, stop: float, where: str) -> int:
    text = row[name].replace(",", ".").removesuffix(".0")
    if not (text.isdecimal() and int(text) < stop):
        raise ValueError(
            f"{where} has {name} = {row[name]!r}, but needs a whole number below {stop}."
        )
    return int(text)


def _parse_answer(text: str, names: dict[int, str], where: str) -> int:
    """Return the label that an answer gives by its class's name, or else by its number."""
    labels = {name.casefold(): label for label, name in names.items()}
    if (key := text.casefold()) in labels or key in _SKIPPED:
        return labels.get(key, 0)
    if not ((key := key.removesuffix(".0")).isdecimal() and int(key) < 256):
        raise ValueError(
            f"{where} has the answer {text!r}. Give one of {', '.join(names.values())}, the number "
            "of a class, also of a new one, or nothing."
        )
    return int(key)
