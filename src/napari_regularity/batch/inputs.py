"""Which files to segment, and what to call their results."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from napari_regularity.batch.records import RECORDS, Record, load_records, stamp
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.readers.store import is_bare_array, is_store
from napari_regularity.files.readers.table import SUFFIXES

# What a wildcard picks up beside images. Any other file that was named is tried, and reported.
_NEVER_IMAGES = {".csv", ".db", ".geojson", ".ini", ".json", ".md", ".tfw", ".txt", ".xml", ""}


def find_inputs(given: Iterable[PathLike], out: Path, *, recursive: bool = False) -> list[Path]:
    """The images among files and folders, each once, without the results of earlier runs."""
    paths = [real_place(path) for path in given]
    if missing := [str(path) for path in paths if not path.exists()]:
        raise FileNotFoundError(f"Nothing is at {', '.join(missing)}. Check the spelling.")
    found: list[Path] = []
    earlier = _results_in(out)
    for path in paths:
        if path.is_dir() and not _is_image(path):
            found += _search(path, recursive)
        elif path not in earlier and (path.is_dir() or not _is_clutter(path)):
            found.append(path)
    if not found:
        raise ValueError(
            f"No images in {', '.join(map(str, paths))}. Looked for {', '.join(SUFFIXES)}"
            f"{'' if recursive else ', but not in subfolders (--recursive)'}."
        )
    for path in found:
        if out.is_relative_to(path.resolve()):
            raise ValueError(f"The output folder lies inside the image {path}. Choose another.")
    return list(dict.fromkeys(found))


def real_place(given: PathLike) -> Path:
    """One spelling for each path. A link to an image keeps its own name."""
    path = Path(given).expanduser()
    is_folder = path.is_dir() and not _is_image(path)
    return path.resolve() if is_folder or not path.name else path.parent.resolve() / path.name


def _is_image(path: Path) -> bool:
    return is_store(path) if path.is_dir() else path.suffix.lower() in SUFFIXES


def _is_clutter(path: Path) -> bool:
    return path.name.startswith("._") or path.suffix.lower() in _NEVER_IMAGES


def _results_in(folder: Path) -> set[Path]:
    if not (folder / RECORDS).is_dir():
        return set()
    return {folder / name for record in load_records(folder).values() for name in record.outputs}


def _search(folder: Path, recursive: bool) -> Iterator[Path]:
    results = _results_in(folder)
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path in results:
            continue
        if _is_image(path) or path.suffix.lower() == ".zarr":
            yield path
        elif recursive and path.is_dir() and not path.is_symlink():
            yield from _search(path, recursive)


def output_names(name: str, source: Path, *, geojson: bool) -> dict[str, str]:
    """The file name of each kind of result."""
    suffix = ".ome.zarr" if source.is_dir() and not is_bare_array(source) else ".tif"
    return {
        "labels": f"{name}_labels{suffix}",
        "regularity": f"{name}_regularity{suffix}",
        "overlay": f"{name}_overlay.png",
    } | ({"outlines": f"{name}_outlines.geojson"} if geojson else {})


def name_results(
    paths: Sequence[Path], out: Path, records: Mapping[str, Record]
) -> dict[Path, str]:
    """A name for each input that no other has, even where file names ignore case.

    An input keeps the name that an earlier run gave it, also after its folder was moved.
    """
    known = {record.path(out): name for name, record in records.items()}
    names = {path: known[path] for path in paths if path in known}
    gone = {
        (path.name, *records[n].source_stamp): n for path, n in known.items() if not path.exists()
    }
    for path in paths:
        if path not in names and gone and (name := gone.pop((path.name, *stamp(path)), None)):
            names[path] = name

    taken = {name.casefold() for name in records}
    inputs_here = {path.name.casefold() for path in paths if path.parent == out}
    waiting = [path for path in paths if path not in names]
    for attempt in itertools.count():
        if not waiting:
            break
        offers = {path: _offer(path, attempt, number) for number, path in enumerate(waiting)}
        counts = Counter(name.casefold() for name in offers.values())
        for path, name in offers.items():
            outputs = {file.casefold() for file in output_names(name, path, geojson=True).values()}
            key = name.casefold()
            if counts[key] == 1 and key not in taken and not outputs & inputs_here:
                names[path] = name
                taken.add(key)
        waiting = [path for path in waiting if path not in names]
    return {path: names[path] for path in paths}


def _offer(path: Path, attempt: int, number: int) -> str:
    """Ever longer names: a, a_tif, day1_a, day1_a_tif, plate_day1_a, ..., and at last a number."""
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    stem = stem[:-4] if stem.lower().endswith(".ome") else stem
    depth, with_suffix = divmod(attempt, 2)
    if depth > 4:
        return f"{stem}_{attempt - 9 + number}"
    folders = path.parent.parts[1:][-depth:] if depth else ()
    return "_".join([*folders, path.name.replace(".", "_") if with_suffix else stem])
