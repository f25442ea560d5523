"""The discovery of the input images, and of the group and the sample that each belongs to."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

from napari_regularity.batch.manifest import RECORDS, load_records
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.readers.ome_zarr import is_store
from napari_regularity.files.readers.registry import SUFFIXES, image_suffix, recognise
from napari_regularity.files.reading import ImageRef

# What lies beside images: notes, tables, polygons, and sidecars, of which some are TIFF inside.
_NEVER_IMAGES = re.compile(
    r"\.(csv|tsv|xlsx?|ods|docx?|pdf|pptx?|md|txt|log|html|ini|db|json|ya?ml|toml|xml|py|ipynb|r|m"
    r"|ijm|sh|bat|zip|roi|regularity|ome|hdr|lifext|geojson|shp|shx|dbf|cpg|qm[dl]|qg[sz]|gpkg|prj"
    r"|wld|tab|rpb|ovr|msk|aux|rrd|(tf|tiff?|jg|jp|jpe?g|pg|png|bp|bmp|gf|gif|j2|jp2)w)",
    re.IGNORECASE,
)
_CONTROLS = ("control", "controls", "ctrl")


class Membership(NamedTuple):
    """The group of an image, such as a treatment, and its sample, such as an animal or a well."""

    group: str
    sample: str = ""  # Without one, the image is a sample of its own.


def find_inputs(
    given: Iterable[PathLike],
    out: Path,
    *,
    recursive: bool = False,
    skipped: list[Path] | None = None,
) -> list[Path]:
    """List the images among files and folders, each once, without the results of earlier runs.

    Images of a kind that is not read are among them, so that reading them can say what helps.
    A folder that holds no image itself is searched with its subfolders in any case.
    `skipped` gains the files that are neither known images nor known to be something else.
    """
    paths = [resolve_path(path) for path in given]
    if missing := [str(path) for path in paths if not path.exists()]:
        raise FileNotFoundError(f"Nothing is at {', '.join(missing)}. Check the spelling.")
    images: list[Path] = []
    unknown = [] if skipped is None else skipped
    earlier = _results_in(out)
    for path in paths:
        if path.is_dir() and not is_store(path):
            others: list[Path] = []
            inside = list(_search(path, recursive, others))
            if not inside and not recursive:
                others.clear()
                inside = list(_search(path, True, others))
            images += inside
            unknown += others
        elif path.is_dir() or (not _is_never_image(path) and (path.suffix or _is_image(path))):
            images += [] if path in earlier else [path]
    if not images:
        rest = f" Of no known kind: {format_list(unknown)}." if unknown else ""
        raise ValueError(
            f"No images in {', '.join(map(str, paths))}. Looked for {', '.join(SUFFIXES)}.{rest}"
        )
    for path in images:
        if path.is_dir() and out.is_relative_to(path.resolve()):
            raise ValueError(f"The output folder lies inside the image {path}. Choose another.")
    return list(dict.fromkeys(images))


def assign_groups(
    refs: Sequence[ImageRef], given: Iterable[PathLike]
) -> dict[ImageRef, Membership]:
    """Take each image's group and sample from its folders, as in ``treated/mouse 1/a.tif``.

    The group is the subfolder of a folder that was given, or else the folder that holds the image.
    A further level of subfolders names the sample.
    """
    roots = set(map(resolve_path, given))
    levels = {}
    for ref in refs:
        root = next((folder for folder in ref.path.parents if folder in roots), ref.path.parent)
        below = ref.path.parent.relative_to(root).parts
        levels[ref] = root.joinpath(*below[:1]), below[1:2]
    names = short_paths(folder for folder, _ in levels.values())
    return {ref: Membership(names[folder], *sample) for ref, (folder, sample) in levels.items()}


def find_control(groups: Iterable[str], wanted: str | None) -> str | None:
    """Return the group that is `wanted`, if there is one, or else a group called control."""
    names = list(groups)
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() in _CONTROLS), None)


def read_groups(path: Path, refs: Sequence[ImageRef]) -> dict[ImageRef, Membership]:
    """Read the groups of images from a table with the columns file, group and perhaps sample."""
    groups: dict[ImageRef, Membership] = {}
    for line, row in read_table(path, ("file", "group")).items():
        membership = Membership(row["group"], row.get("sample", ""))
        for ref in match_file(row, refs, f"Line {line} of {path.name}"):
            if not membership.group or groups.setdefault(ref, membership) != membership:
                raise ValueError(f"Line {line} of {path.name} must give {ref.title} one group.")
    return groups


def read_table(path: Path, required: Sequence[str]) -> dict[int, dict[str, str]]:
    """Read the rows of a CSV file that are not empty, by line number, with lower-case headers."""
    try:
        lines = normalize("NFC", path.read_text(encoding="utf-8-sig")).splitlines(keepends=True)
        reader = csv.reader(lines, delimiter=max(",;\t", key="".join(lines[:1]).count))
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except (UnicodeDecodeError, csv.Error):
        raise ValueError(f"Cannot read {path.name}. Save it as CSV in UTF-8.") from None
    # An apostrophe keeps a spreadsheet from running a name as a formula.
    cells = {
        line: [re.sub(r"^'(?=[=+@-])", "", cell.strip()) for cell in row] for line, row in rows
    }
    header = [name.casefold() for name in cells.pop(min(cells))] if cells else []
    if unclear := [name for name in required if header.count(name) != 1]:
        raise ValueError(f"The first line of {path.name} must name one column {unclear[0]!r}.")
    if long := [line for line, row in cells.items() if any(row[len(header) :])]:
        raise ValueError(f"Line {long[0]} of {path.name} has more cells than the first.")
    return {line: dict(zip_longest(header, row, fillvalue="")) for line, row in cells.items()}


def match_file(row: Mapping[str, str], refs: Sequence[ImageRef], where: str) -> list[ImageRef]:
    """Return the images of the one file that a row names, as regions.csv does, at its position."""
    ending = "/" + row["file"].replace("\\", "/")
    matches = [
        ref
        for ref in refs
        if normalize("NFC", ref.path.as_posix()).endswith(ending)
        and row.get("position", "") in ("", ref.position)
    ]
    if len({ref.path for ref in matches}) != 1:
        problem = "several images. Add its folder" if matches else "none of the images"
        raise ValueError(f"{where} names {row['file']!r}, which matches {problem}.")
    return matches


def short_paths(paths: Iterable[Path]) -> dict[Path, str]:
    """Shorten paths to their names, with as many folders as it takes to tell them apart."""
    short = {path: path.name for path in paths}
    for depth in range(2, max((len(path.parts) for path in short), default=0) + 1):
        counts = Counter(short.values())
        for path in (path for path, text in short.items() if counts[text] > 1):
            short[path] = Path(*path.parts[-depth:]).as_posix()
    return short


def format_list(paths: Iterable[Path | str], max_count: int = 5) -> str:
    """Join names with commas, and count those beyond `max_count`."""
    names = [path if isinstance(path, str) else path.name for path in paths]
    return ", ".join(names[:max_count]) + (
        f" and {len(names) - max_count} more" if names[max_count:] else ""
    )


def resolve_path(given: PathLike) -> Path:
    """Return the one spelling of a path. A link to an image keeps its own name."""
    path = Path(given).expanduser()
    is_folder = path.is_dir() and not is_store(path)
    return path.resolve() if is_folder or not path.name else path.parent.resolve() / path.name


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return is_store(path) or path.suffix.lower() == ".zarr"
    try:
        return bool(image_suffix(path) or (path.is_file() and recognise(path)))
    except OSError:
        return False


def _is_never_image(path: Path) -> bool:
    name = path.name.lower()
    return name.startswith("._") or name == "dicomdir" or bool(_NEVER_IMAGES.fullmatch(path.suffix))


def _results_in(folder: Path) -> set[Path]:
    if not (folder / RECORDS).is_dir():
        return set()
    return {folder / name for record in load_records(folder).values() for name in record.outputs}


def _search(folder: Path, recursive: bool, unknown: list[Path]) -> Iterator[Path]:
    results = _results_in(folder)
    for path in sorted(folder.iterdir()):
        if (
            path.name.startswith(".")
            or path in results
            or (_is_never_image(path) and path.is_file())
        ):
            continue
        if _is_image(path):
            yield path
        elif not path.is_dir():
            unknown.append(path)
        elif recursive and not path.is_symlink():
            yield from _search(path, recursive, unknown)
