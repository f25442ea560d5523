"""Find the images in files, and open any of them as an `ImageFile`."""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from os import PathLike as OsPath
from pathlib import Path
from typing import Literal

import dask.array as da

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.image import ImageEntry, ImageFile, UnreadableImageError, is_large
from napari_regularity.files.layout import apply_palette
from napari_regularity.files.readers.dicom import describe_series, group_series
from napari_regularity.files.readers.gdal import (
    describe_bands,
    group_band_files,
    parse_band_name,
    sidecars,
)
from napari_regularity.files.readers.registry import DICOM, find_reader, image_suffix, recognise

_FEW = 4  # tasks, which take less time to run than to optimize


@dataclass(frozen=True)
class ImageRef:
    """One image: a file, one of several in a file, or what a set of files holds together."""

    path: Path  # of a set, the first file
    position: str = ""
    files: tuple[Path, ...] = ()  # the others of a set
    needs: tuple[Path, ...] = ()  # sidecars, and the sources of a VRT
    joins: Literal["", "bands", "slices"] = ""  # what a set's files are, if they do not say
    shares_file: bool = False  # so that the file's name alone does not tell which image it is

    @property
    def stem(self) -> str:
        """What to call the image, but for its position."""
        name = self.path.name
        name = name[: len(name) - len(image_suffix(self.path))] or name
        if self.joins == "bands":
            return (parse_band_name(self.path) or ("", ""))[0] or self.path.parent.name
        return name[:-4] if name.lower().endswith(".ome") else name

    @property
    def title(self) -> str:
        return f"{self.path.name} ({self.position})" if self.position else self.path.name


def list_images(given: PathLike | Iterable[PathLike]) -> list[ImageRef]:
    """Each image in these files, once. No pixels are read.

    Files that are given together can be one image: the bands of a scene, or a series' slices.
    A file that cannot be listed counts as one image, and reading it will say what is wrong.
    """
    paths = [Path(p).absolute() for p in ([given] if isinstance(given, str | OsPath) else given)]
    sets = [ImageRef(files[0], "", files[1:], joins="bands") for files in group_band_files(paths)]
    slices = group_series([path for path in paths if _is_dicom(path)])
    sets += [ImageRef(files[0], "", files[1:], joins="slices") for files in slices]
    joined = {file: part for part in sets for file in (part.path, *part.files)}
    parts: dict[tuple[Path, str], ImageRef] = {}
    done: set[Path] = set()
    for path in paths:
        if path in joined:
            part = joined[path]
            if (part.path, "") not in parts:
                members = (part.path, *part.files) if part.joins == "bands" else ()
                needs = tuple(file for member in members for file in sidecars(member))
                parts[part.path, ""] = replace(part, needs=needs)
        elif path not in done:
            for part, is_alone in _parts_in(path):
                parts.setdefault((part.path, part.position), part)
                done.update((part.path, *part.files) if is_alone else ())
    return list(parts.values())


def _is_dicom(path: Path) -> bool:
    try:
        return image_suffix(path) in ("", *DICOM.suffixes.split()) and recognise(path) is DICOM
    except OSError:
        return False


def _parts_in(path: Path) -> list[tuple[ImageRef, bool]]:
    try:
        entries = list(find_reader(path).images(path, None))
        beside = tuple(sidecars(path))
    except Exception:  # reading it will say what is wrong
        entries = []
    found, homes = [], Counter((entry.files or (path,))[0] for entry in entries)
    for entry in entries:
        home, *others = entry.files or (path,)
        shares = homes[home] > 1
        part = ImageRef(
            home, entry.position, tuple(others), (*beside, *entry.needs), shares_file=shares
        )
        found.append((part, entry.is_alone))
    return found or [(ImageRef(path), True)]


def read_image(
    source: PathLike | ImageRef,
    *,
    position: str | None = None,
    lazy: bool | None = None,
    channel_axis: int | None = None,
) -> ImageFile:
    """Read an image of any kind in the table of readers, whatever its suffix.

    Of several in a file, it is the one at `position`, or the first, with a note.
    The pixels come as a Dask array if `lazy`: by default, if `segment` goes by tiles. It pickles,
    and reopens the file wherever it is computed. `channel_axis` serves files that name none.
    Raises `UnreadableImageError`, a ValueError that names the file, the cause and the remedy.
    """
    with _explaining(source) as path:
        return _loaded(apply_palette(_describe(source, path, position, channel_axis)), lazy)


def read_label_file(source: PathLike | ImageRef, *, lazy: bool | None = None) -> ImageFile:
    """As `read_image`, but with the stored numbers where a palette gives them colours."""
    with _explaining(source) as path:
        return _loaded(_describe(source, path, None, None), lazy)


def _describe(
    source: PathLike | ImageRef, path: Path, position: str | None, channel_axis: int | None
) -> ImageFile:
    if isinstance(source, ImageRef):
        if source.joins:
            join = describe_bands if source.joins == "bands" else describe_series
            return join([source.path, *source.files])
        position = source.position
    with closing(_entries(path, channel_axis)) as entries:
        for entry in entries:
            if position in (None, entry.position):
                image = replace(entry.describe(), position=entry.position)
                if position is None and (others := sum(1 for _ in entries)):
                    note = f"Only the first of its {others + 1} images was read."
                    return replace(image, notes=(*image.notes, note))
                return image
    raise UnreadableImageError(
        f"it has no image called “{position}”." if position else "it holds no image."
    )


def _entries(path: Path, channel_axis: int | None) -> Generator[ImageEntry, None, None]:
    yield from find_reader(path).images(path, channel_axis)


def load_if_small(image: ImageFile) -> ImageFile:
    """A lazy image in memory, unless it is large."""
    with _explaining(ImageRef(image.path, image.position)):
        return _loaded(image, None)


def _loaded(image: ImageFile, lazy: bool | None) -> ImageFile:
    if is_large(image.shape) if lazy is None else lazy:
        return image
    # Never on a cluster: the pixels are wanted here.
    arrays = image.data, image.visible
    n_tasks = sum(len(each.dask) for each in arrays if isinstance(each, da.Array))
    data, visible = da.compute(*arrays, scheduler="synchronous", optimize_graph=n_tasks > _FEW)
    return replace(image, levels=(data, *image.levels[1:]), visible=visible)


@contextmanager
def _explaining(source: PathLike | ImageRef) -> Iterator[Path]:
    part = source if isinstance(source, ImageRef) else ImageRef(Path(source).absolute())
    if not part.path.exists():
        raise FileNotFoundError(f"{part.path} does not exist.")
    try:
        yield part.path
    except UnreadableImageError as error:
        raise UnreadableImageError(f"Cannot read {part.title}: {error}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # decoders fail with errors of every type, also on sound files
        cause = " ".join(str(error.__cause__ or error).split())
        raise UnreadableImageError(
            f"Cannot read {part.title}: decoding failed ({cause}). If other "
            "programs open it, export it from there as TIFF. If not, it may be cut short: copy it "
            "again."
        ) from error
