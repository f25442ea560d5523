"""Discovery of the input images, and of the mask, truth or scribbles that go with each."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_regularity.batch.manifest import RECORDS, load_records
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.polygons import is_polygons
from napari_regularity.files.readers.ome_zarr import is_store
from napari_regularity.files.readers.registry import SUFFIXES, image_suffix, recognise
from napari_regularity.files.reading import ImageRef, list_images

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
    skipped: list[Path] | None = None,
) -> list[Path]:
    """List the images among files and folders, each once, without the results of earlier runs.

    Images of a kind that is not read are among them, so that reading them can say what helps.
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
            images += _search(path, recursive, unknown)
        elif path.is_dir() or (not _is_never_image(path) and (path.suffix or _is_image(path))):
            images += [] if path in earlier else [path]
    if not images:
        others = f" Of no known kind: {format_list(unknown)}." if unknown else ""
        raise ValueError(
            f"No images in {', '.join(map(str, paths))}. Looked for {', '.join(SUFFIXES)}"
            f"{'' if recursive else ', but not in subfolders (--recursive)'}.{others}"
        )
    for path in images:
        if path.is_dir() and out.is_relative_to(path.resolve()):
            raise ValueError(f"The output folder lies inside the image {path}. Choose another.")
    return list(dict.fromkeys(images))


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


Role = Literal["mask", "truth", "strokes", "labels"]

# What such a file's name may add to its image's. Those of its own role are preferred.
_WORDS: dict[Role, str] = {
    "mask": "masks?|rois?",
    "truth": "truths?|gt|ground_?truth",
    "strokes": "strokes?|scribbles?",
    "labels": "labels?|annotations?|seg|segmentation|cp_masks",
}


@dataclass(frozen=True)
class AnnotationFiles:
    """One file for all images, or files that are matched by name."""

    role: Role
    files: tuple[Path, ...]
    serves_all: bool = False

    @classmethod
    def at(cls, role: Role, given: PathLike, *, outside: Path | None = None) -> "AnnotationFiles":
        """A file, or all in a folder and its subfolders, but not those in `outside`."""
        path = resolve_path(given)
        if not path.exists():
            raise FileNotFoundError(f"Nothing is at {path}. Check the spelling.")
        if not path.is_dir() or is_store(path):
            return cls(role, (path,), serves_all=True)
        return cls(role, tuple(_files_in(path, outside)))

    def matched(self, refs: Sequence[ImageRef]) -> dict[ImageRef, Path]:
        """For the images that have one."""
        if self.serves_all:
            return {ref: self.files[0] for ref in refs if ref.path != self.files[0]}
        named: dict[str, list[tuple[int, Path]]] = defaultdict(list)
        for file in self.files:
            for rank, name in self._names_of(file):
                named[name].append((rank, file))
        found, inputs = {}, {ref.path for ref in refs}
        for ref in refs:
            names = [f"{ref.stem} {ref.position}"] if ref.shares_file else []
            for name in map(_plain, (*names, ref.stem)):
                others = [pair for pair in named.get(name, ()) if not _is_own(pair[1], ref, inputs)]
                if others:
                    found[ref] = self._best(ref, others)
                    break
        return found

    def _names_of(self, file: Path) -> Iterable[tuple[int, str]]:
        """The images' names that a file may stand for, with lower ranks for likelier ones."""
        name = _plain(ImageRef(file).stem if image_suffix(file) else file.stem)
        yield 1, name
        for role, words in _WORDS.items():
            if match := re.fullmatch(f"(.+)_(?:{words})|(?:{words})_(.+)", name):
                yield 0 if role == self.role else 2 if role == "labels" else 3, match[1] or match[2]

    def _best(self, ref: ImageRef, ranked: list[tuple[int, Path]]) -> Path:
        def order(pair: tuple[int, Path]) -> tuple[int, int]:
            return pair[0], -len(set(pair[1].parent.parts) & set(ref.path.parent.parts))

        best = [file for rank, file in ranked if order((rank, file)) == min(map(order, ranked))]
        if len(best) > 1:
            raise ValueError(
                f"{format_list(map(str, best))} could each be the {self.role} of {ref.title}. "
                "Keep one."
            )
        return best[0]


def pair_files(
    images: Iterable[PathLike], role: Role, given: Sequence[PathLike]
) -> tuple[dict[ImageRef, Path], list[ImageRef]]:
    """The file for each image, and the images that have none.

    `given` is a folder, one file for all, or a file for each image: by name, or else in order.
    """
    found = [AnnotationFiles.at(role, path) for path in given]
    files = tuple(file for each in found for file in each.files)
    are_named = all(each.serves_all for each in found)
    inputs = find_inputs(images, Path(RECORDS).absolute())
    refs = list_images([path for path in inputs if not (are_named and path in files)])
    pairs = AnnotationFiles(role, files, are_named and len(files) == 1).matched(refs)
    if are_named and len(files) > 1 and set(pairs.values()) != set(files):
        if len(files) != len(refs):
            raise ValueError(
                f"There are {len(refs)} images and {len(files)} files of {role}. Give one for "
                "each image, in the same order, or name them after their images."
            )
        pairs = dict(zip(refs, files, strict=True))
    if not pairs:
        raise no_match_error(role, refs)
    return pairs, [ref for ref in refs if ref not in pairs and ref.path not in pairs.values()]


def no_match_error(role: Role, refs: Sequence[ImageRef]) -> ValueError:
    """Make the error for files whose names match no image."""
    stem = refs[0].stem if refs else "a"
    return ValueError(
        f"No image has a file of {role} by its name. For {stem}, call it {stem} or {stem}_{role}, "
        "with any suffix."
    )


def _is_own(file: Path, ref: ImageRef, inputs: set[Path]) -> bool:
    """Whether a file is the image itself, or another of the same name in another folder."""
    return file in (ref.path, *ref.files) or (file.name == ref.path.name and file in inputs)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _files_in(folder: Path, outside: Path | None) -> Iterable[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path == outside:
            continue
        if path.is_dir() and not is_store(path):
            yield from () if path.is_symlink() else _files_in(path, outside)
        elif image_suffix(path) or is_polygons(path):
            yield path
