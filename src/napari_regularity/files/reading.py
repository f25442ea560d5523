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

_MAX_UNOPTIMIZED_TASKS = 4  # so few take less time to run than to optimize


@dataclass(frozen=True)
class ImageRef:
    """A reference to one image: a file, one of several in a file, or a set of files."""

    path: Path  # of a set, the first file
    position: str = ""
    files: tuple[Path, ...] = ()  # the others of a set
    needs: tuple[Path, ...] = ()  # sidecars, and the sources of a VRT
    joins: Literal["", "bands", "slices"] = ""  # what a set's files are, if they do not say
    shares_file: bool = False  # so that the file's name alone does not tell which image it is

    @property
    def stem(self) -> str:
        """The name of the image, without its suffix and its position."""
        name = self.path.name
        name = name[: len(name) - len(image_suffix(self.path))] or name
        if self.joins == "bands":
            return (parse_band_name(self.path) or ("", ""))[0] or self.path.parent.name
        return name[:-4] if name.lower().endswith(".ome") else name

    @property
    def title(self) -> str:
        """The name of the image in messages and tables."""
        return f"{self.path.name} ({self.position})" if self.position else self.path.name


def list_images(given: PathLike | Iterable[PathLike]) -> list[ImageRef]:
    """Return each image in these files once, without reading any pixels.

    Files that are given together can be one image: the bands of a scene, or a series' slices. A
    file that cannot be listed counts as one image, and reading it will say what is wrong.
    """
    paths = [Path(p).absolute() for p in ([given] if isinstance(given, str | OsPath) else given)]
    sets = [ImageRef(files[0], "", files[1:], joins="bands") for files in group_band_files(paths)]
    slices = group_series([path for path in paths if _is_dicom(path)])
    sets += [ImageRef(files[0], "", files[1:], joins="slices") for files in slices]
    joined = {file: ref for ref in sets for file in (ref.path, *ref.files)}
    refs: dict[tuple[Path, str], ImageRef] = {}
    done: set[Path] = set()
    for path in paths:
        if path in joined:
            ref = joined[path]
            if (ref.path, "") not in refs:
                members = (ref.path, *ref.files) if ref.joins == "bands" else ()
                needs = tuple(file for member in members for file in sidecars(member))
                refs[ref.path, ""] = replace(ref, needs=needs)
        elif path not in done:
            for ref, is_alone in _refs_in(path):
                refs.setdefault((ref.path, ref.position), ref)
                done.update((ref.path, *ref.files) if is_alone else ())
    return list(refs.values())


def _is_dicom(path: Path) -> bool:
    try:
        return image_suffix(path) in ("", *DICOM.suffixes.split()) and recognise(path) is DICOM
    except OSError:
        return False


def _refs_in(path: Path) -> list[tuple[ImageRef, bool]]:
    try:
        entries = list(find_reader(path).images(path, None))
        sidecar_files = tuple(sidecars(path))
    except Exception:  # reading it will say what is wrong
        entries = []
    listed, homes = [], Counter((entry.files or (path,))[0] for entry in entries)
    for entry in entries:
        home, *others = entry.files or (path,)
        shares = homes[home] > 1
        ref = ImageRef(
            home, entry.position, tuple(others), (*sidecar_files, *entry.needs), shares_file=shares
        )
        listed.append((ref, entry.is_alone))
    return listed or [(ImageRef(path), True)]


def read_image(
    source: PathLike | ImageRef,
    *,
    position: str | None = None,
    lazy: bool | None = None,
    channel_axis: int | None = None,
) -> ImageFile:
    """Read an image with its axes, pixel size, channel names and missing pixels.

    Parameters
    ----------
    source
        A file of any kind that the command reads. Its content decides its kind, not its suffix.
    position
        The name of one of several images in the file. By default the first is read, with a note.
    lazy
        Whether the pixels stay in the file, as a Dask array. By default those of large images do.
    channel_axis
        The axis of the channels, for a file that names none.

    Returns
    -------
    An image that `segment`, `train`, `estimate_regularity` and `measure` take in place of an
    array. Its pixels are in ``data``.

    Raises
    ------
    ValueError
        If the file cannot be read. The message names the file, the cause and the remedy.
    """
    with _naming_errors(source) as path:
        return _load(apply_palette(_describe(source, path, position, channel_axis)), lazy)


def read_label_file(source: PathLike | ImageRef, *, lazy: bool | None = None) -> ImageFile:
    """Read a file as `read_image` does, but keep the numbers that a palette colours."""
    with _naming_errors(source) as path:
        return _load(_describe(source, path, None, None), lazy)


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
    """Load the pixels of a lazy image, unless it is large."""
    with _naming_errors(ImageRef(image.path, image.position)):
        return _load(image, None)


def _load(image: ImageFile, lazy: bool | None) -> ImageFile:
    if is_large(image.shape) if lazy is None else lazy:
        return image
    # Never on a cluster: the pixels are wanted here.
    arrays = image.data, image.visible
    n_tasks = sum(len(each.dask) for each in arrays if isinstance(each, da.Array))
    data, visible = da.compute(
        *arrays, scheduler="synchronous", optimize_graph=n_tasks > _MAX_UNOPTIMIZED_TASKS
    )
    return replace(image, levels=(data, *image.levels[1:]), visible=visible)


@contextmanager
def _naming_errors(source: PathLike | ImageRef) -> Iterator[Path]:
    """Yield the path of an image, and turn what goes wrong into an error that names it."""
    ref = source if isinstance(source, ImageRef) else ImageRef(Path(source).absolute())
    if not ref.path.exists():
        raise FileNotFoundError(f"{ref.path} does not exist.")
    try:
        yield ref.path
    except UnreadableImageError as error:
        raise UnreadableImageError(f"Cannot read {ref.title}: {error}") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # decoders fail with errors of every type, also on sound files
        cause = " ".join(str(error.__cause__ or error).split())
        raise UnreadableImageError(
            f"Cannot read {ref.title}: decoding failed ({cause}). If other "
            "programs open it, export it from there as TIFF. If not, it may be cut short: copy it "
            "again."
        ) from error
