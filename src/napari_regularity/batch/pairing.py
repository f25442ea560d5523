"""The one rule by which files of masks, truths, strokes and labels are paired with images.

A file belongs to the image whose name it has, with or without a word such as "mask", and whose
folders it lies in. Files are taken in order, or one for all, only if no name says otherwise.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from napari_regularity.batch.inputs import find_inputs, format_list, resolve_path, short_paths
from napari_regularity.batch.manifest import RECORDS, load_records
from napari_regularity.files.annotations import UNREAD, split_path
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.readers.ome_zarr import is_store
from napari_regularity.files.readers.polygons import is_polygons
from napari_regularity.files.readers.registry import image_suffix
from napari_regularity.files.reading import ImageRef, list_images, read_image

Role = Literal["mask", "truth", "strokes", "labels"]

# What such a file's name may add to its image's. Those of its own role are preferred.
_WORDS: dict[Role, str] = {
    "mask": "masks?|rois?|roiset",
    "truth": "truths?|gt|ground_?truth",
    "strokes": "strokes?|scribbles?",
    "labels": "labels?|annotations?|seg|segmentation|cp_masks",
}
_MAX_CHANGES = 0.1  # the share of a file of labels' pixels that differ from their neighbour


@dataclass(frozen=True)
class _Candidate:
    """A file that may go with an image."""

    path: Path
    folders: tuple[str, ...] = ()  # between it and the folder that was given


def pair_files(
    refs: Sequence[ImageRef], role: Role, given: Sequence[PathLike], *, outside: Path | None = None
) -> dict[ImageRef, Path]:
    """Return the file for each image that has one, or raise ValueError if that is in doubt.

    `given` holds files, and folders that are searched with their subfolders but for `outside`.
    Those of `refs` that turn out to be such files themselves get none.
    """
    paths = [resolve_path(path) for path in given]
    if missing := [path for path in paths if not split_path(path)[0].exists()]:
        raise FileNotFoundError(f"Nothing is at {missing[0]}. Check the spelling.")
    folders = [path for path in paths if path.is_dir() and not is_store(path)]
    files = [path for path in paths if path not in folders]
    # An image that is given as labels too is no input, unless it is a container that holds both.
    containers = {ref: path for ref in refs for path in files if _holds_both(ref, path, len(refs))}
    refs = [ref for ref in refs if ref.path not in files or ref in containers]
    candidates = [_Candidate(path) for path in files]
    recorded: dict[tuple[Path, str], Path] = {}
    for folder in folders:
        candidates += _search(folder, (), outside)
        for record in load_records(folder).values():
            if (folder / record.labels).exists() and not record.is_superseded:
                recorded[record.path(folder), record.position] = folder / record.labels
    # Results are paired by their records, as long as their images are where they were.
    claimed = {labels for (image, _), labels in recorded.items() if image.exists()}
    pairs = _pair_by_name(refs, role, [each for each in candidates if each.path not in claimed])
    pairs |= {ref: file for ref in refs if (file := recorded.get((ref.path, ref.position)))}
    pairs |= containers
    if not folders and not set(files) <= set(pairs.values()):
        pairs = _pair_unnamed(refs, role, files, pairs)
    if not pairs:
        stem = refs[0].stem if refs else "a"
        raise ValueError(
            f"No image has a file of {role} by its name and folder. For {stem}, call it {stem} or "
            f"{stem}_{role}, with any suffix."
        )
    used = set(pairs.values())
    return {
        ref: pairs[ref]
        for ref in refs
        if ref in pairs and (ref.path not in used or ref in containers)
    }


def pair_inputs(
    inputs: Sequence[PathLike], role: Role, given: Sequence[PathLike], *, recursive: bool
) -> dict[ImageRef, Path | None]:
    """Find the images among `inputs`, and return each with its file of `given`, or with None."""
    refs = list_images(find_inputs(inputs, Path(RECORDS).absolute(), recursive=recursive))
    label_files = find_label_files(refs, inputs)
    images = [ref for ref in refs if ref.path not in label_files]
    pairs = pair_files(images, role, given) if given else {}
    others = {*label_files, *pairs.values(), *map(resolve_path, given)}
    return {ref: pairs.get(ref) for ref in refs if ref in pairs or ref.path not in others}


def describe_pairs(role: Role, pairs: Mapping[ImageRef, Path | None]) -> dict[ImageRef, str]:
    """Name each image's file for the user, with as many folders as tell the files apart."""
    names = short_paths(path for path in pairs.values() if path)
    return {ref: f"{role}: {names[path]}" for ref, path in pairs.items() if path}


def find_label_files(refs: Sequence[ImageRef], inputs: Iterable[PathLike]) -> list[Path]:
    """Find the files in input folders that are named after an image there, and hold flat areas."""
    names = {(ref.path.parent, _normalize(ref.stem)) for ref in refs}
    named = set(map(resolve_path, inputs))
    return [
        ref.path
        for ref in refs
        if ref.path not in named
        and any(rank != 1 and (ref.path.parent, name) in names for rank, name in _names(ref.path))
        and _is_piecewise_constant(ref)
    ]


def _holds_both(ref: ImageRef, given: Path, n_images: int) -> bool:
    """Return whether `given` is a part of the image's own file, or a container of its labels."""
    file, part = split_path(given)
    if ref.path == file and part is None:
        return n_images == 1 or (file / "labels").is_dir()
    return ref.path in (file, *given.parents)


def _is_piecewise_constant(ref: ImageRef) -> bool:
    try:
        image = read_image(ref, lazy=True)
        data = image.data if image.channel_axis is None else image.data.max(image.channel_axis)
        middle = (slice(max(0, n // 2 - 256), n // 2 + 256) for n in data.shape[-2:])
        index: tuple[int | slice, ...] = (*[0] * (data.ndim - 2), *middle)
        window = np.asarray(data[index])
    except (ValueError, OSError):  # The run will say what is wrong with it.
        return False
    return bool(np.mean(window[:, 1:] != window[:, :-1]) < _MAX_CHANGES)


def _pair_by_name(
    refs: Sequence[ImageRef], role: Role, candidates: Iterable[_Candidate]
) -> dict[ImageRef, Path]:
    namesakes: dict[str, list[tuple[int, ImageRef]]] = defaultdict(list)
    for ref in refs:
        for vagueness, name in _image_names(ref):
            namesakes[name].append((vagueness, ref))
    inputs = {ref.path for ref in refs}
    parents = {path.parent for path in inputs}
    root = next((top for top in parents if all(p.is_relative_to(top) for p in parents)), None)
    offers: dict[ImageRef, list[tuple[tuple[int, ...], Path, list[Path]]]] = defaultdict(list)
    for file in candidates:
        for rank, name in _names(file.path, role):
            # An image is neither its own annotation, nor that of its namesake in another folder.
            is_input = rank == 1 and file.path in inputs
            matches = [
                (vagueness, ref)
                for vagueness, ref in namesakes.get(name, ())
                if file.path not in (ref.path, *ref.files)
                and not (is_input and file.path.suffix == ref.path.suffix)
                and set(file.folders) <= set(ref.path.parts)
            ]
            nearness = {ref: _nearness(file, ref.path, root) for _, ref in matches}
            nearest = [(v, ref) for v, ref in matches if nearness[ref] == max(nearness.values())]
            images = list(dict.fromkeys(ref.path for _, ref in nearest))
            for vagueness, ref in nearest:
                is_unread = file.path.suffix.lower() in UNREAD
                offers[ref].append(
                    ((is_unread, vagueness, rank, -nearness[ref]), file.path, images)
                )
    pairs = {}
    for ref, choices in offers.items():
        order, pairs[ref], images = min(choices)
        if len(files := sorted({path for each, path, _ in choices if each == order})) > 1:
            raise ValueError(
                f"{format_list(map(str, files))} could each be the {role} of {ref.title}. Keep one."
            )
        if len(images) > 1:
            raise ValueError(
                f"{pairs[ref].name} could be the {role} of {format_list(map(str, images))}. Put it "
                "in a folder that is called like its image's, or if it serves all, give it alone "
                f"and call it {role}{pairs[ref].suffix}."
            )
    return pairs


def _pair_unnamed(
    refs: Sequence[ImageRef], role: Role, files: Sequence[Path], named: Mapping[ImageRef, Path]
) -> dict[ImageRef, Path]:
    """Give one file to all images, or files to images in order, if no name points elsewhere."""
    if len(files) not in (1, len(refs)):
        unused = [file for file in files if file not in named.values()]
        raise ValueError(
            f"There are {len(refs)} images and {len(files)} files of {role}, and no image has the "
            f"name of {format_list(unused)}. Give one for each image, in the same order, or name "
            "them after their images."
        )
    pairs = dict(zip(refs, files, strict=True)) if files[1:] else dict.fromkeys(refs, files[0])
    if len({ref.path for ref in refs}) < 2:
        return pairs
    neighbours = [
        ImageRef(path)
        for folder in {ref.path.parent for ref in refs}
        for path in folder.iterdir()
        if image_suffix(path) and path not in files
    ]
    images = {_normalize(ref.stem): ref.path for ref in neighbours}
    for ref, file in pairs.items():
        names = [name for _, name in _names(file)]
        elsewhere = [other.path for other, path in named.items() if path == file]
        if _normalize(ref.stem) not in names:
            elsewhere += [images[name] for name in names if name in images]
        if elsewhere and named.get(ref) != file:
            raise ValueError(
                f"{file.name} is named after {elsewhere[0].name}, so it is not taken for the "
                f"{role} of {ref.title}. Name each file after its image."
            )
    return pairs


def _image_names(ref: ImageRef) -> Iterator[tuple[int, str]]:
    """Yield the names that a file may call an image by, with higher numbers for vaguer ones."""
    stems = [f"{ref.path.parent.name} {ref.stem}", ref.path.name, ref.stem]
    positions = [f"{stem} {ref.position}" for stem in stems if ref.shares_file]
    return enumerate(map(_normalize, [*positions, *stems]))


def _names(file: Path, role: Role | None = None) -> Iterator[tuple[int, str]]:
    """Yield the images' names that a file may stand for, with lower ranks for likelier ones."""
    file = split_path(file)[0]
    name = _normalize(ImageRef(file).stem if image_suffix(file) else file.stem)
    yield 1, name
    for other, words in _WORDS.items():
        if match := re.fullmatch(f"(.+?)_(?:{words})|(?:{words})_(.+)", name):
            yield 0 if other == role else 2 if other == "labels" else 3, match[1] or match[2]


def _nearness(file: _Candidate, image: Path, root: Path | None) -> int:
    """Score the folders that a file and an image share, and in a tie, that they lie alike."""
    lie_alike = file.path.parent.name == image.parent.name or (
        not file.folders and image.parent == root
    )
    return 2 * len(set(file.path.parent.parts) & set(image.parent.parts)) + lie_alike


def _normalize(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _search(folder: Path, folders: tuple[str, ...], outside: Path | None) -> Iterator[_Candidate]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path == outside:
            continue
        if not path.is_dir() or is_store(path):
            # Reading ImageJ's ROIs and the like says which export helps.
            if image_suffix(path) or is_polygons(path) or path.suffix.lower() in UNREAD:
                yield _Candidate(path, folders)
        elif not path.is_symlink():
            # A folder called "masks" says what its files are, and not whose.
            says_role = re.fullmatch("|".join(_WORDS.values()), _normalize(path.name))
            yield from _search(path, folders if says_role else (*folders, path.name), outside)
