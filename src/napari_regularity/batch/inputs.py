"""Which files to segment."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from napari_regularity.batch.records import RECORDS, load_records
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.readers.store import is_store
from napari_regularity.files.readers.table import SUFFIXES, recognise, suffix_of

# What lies beside images: notes, tables, polygons, and sidecars, of which some are TIFF inside.
_NEVER_IMAGES = re.compile(
    r"\.(csv|tsv|xlsx?|ods|docx?|pdf|pptx?|md|txt|log|html|ini|db|json|ya?ml|toml|xml|py|ipynb|r|m"
    r"|ijm|sh|bat|zip|roi|regularity|ome|hdr|lifext|geojson|shp|shx|dbf|cpg|qm[dl]|qg[sz]|gpkg|prj"
    r"|wld|tab|rpb|ovr|msk|aux|rrd|(tf|tiff?|jg|jp|jpe?g|pg|png|bp|bmp|gf|gif|j2|jp2)w)",
    re.IGNORECASE,
)


def find_inputs(
    given: Iterable[PathLike],
    out: Path,
    *,
    recursive: bool = False,
    passed_over: list[Path] | None = None,
) -> list[Path]:
    """The images among files and folders, each once, without the results of earlier runs.

    Images of a kind that is not read are among them, so that reading them can say what helps.
    `passed_over` gains the files that are neither known images nor known to be something else.
    """
    paths = [real_place(path) for path in given]
    if missing := [str(path) for path in paths if not path.exists()]:
        raise FileNotFoundError(f"Nothing is at {', '.join(missing)}. Check the spelling.")
    found: list[Path] = []
    unknown = [] if passed_over is None else passed_over
    earlier = _results_in(out)
    for path in paths:
        if path.is_dir() and not is_store(path):
            found += _search(path, recursive, unknown)
        elif path.is_dir() or (not _is_clutter(path) and (path.suffix or _is_image(path))):
            found += [] if path in earlier else [path]
    if not found:
        others = f" Of no known kind: {listed(unknown)}." if unknown else ""
        raise ValueError(
            f"No images in {', '.join(map(str, paths))}. Looked for {', '.join(SUFFIXES)}"
            f"{'' if recursive else ', but not in subfolders (--recursive)'}.{others}"
        )
    for path in found:
        if path.is_dir() and out.is_relative_to(path.resolve()):
            raise ValueError(f"The output folder lies inside the image {path}. Choose another.")
    return list(dict.fromkeys(found))


def listed(paths: Iterable[Path | str], most: int = 5) -> str:
    names = [path if isinstance(path, str) else path.name for path in paths]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def real_place(given: PathLike) -> Path:
    """One spelling for each path. A link to an image keeps its own name."""
    path = Path(given).expanduser()
    is_folder = path.is_dir() and not is_store(path)
    return path.resolve() if is_folder or not path.name else path.parent.resolve() / path.name


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return is_store(path) or path.suffix.lower() == ".zarr"
    try:
        return bool(suffix_of(path) or (path.is_file() and recognise(path)))
    except OSError:
        return False


def _is_clutter(path: Path) -> bool:
    name = path.name.lower()
    return name.startswith("._") or name == "dicomdir" or bool(_NEVER_IMAGES.fullmatch(path.suffix))


def _results_in(folder: Path) -> set[Path]:
    if not (folder / RECORDS).is_dir():
        return set()
    return {folder / name for record in load_records(folder).values() for name in record.outputs}


def _search(folder: Path, recursive: bool, unknown: list[Path]) -> Iterator[Path]:
    results = _results_in(folder)
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path in results or (_is_clutter(path) and path.is_file()):
            continue
        if _is_image(path):
            yield path
        elif not path.is_dir():
            unknown.append(path)
        elif recursive and not path.is_symlink():
            yield from _search(path, recursive, unknown)
