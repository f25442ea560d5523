"""The painted places of some images, and the fit of `trained` to all of them.

A place is a plane of a small image, or a block of a large one. Its examples are cached, so a
further stroke reads and labels only the places that it touches.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.estimation.survey import ImageSample
from napari_regularity.images.source import Window, load_array
from napari_regularity.methods.base import Patch
from napari_regularity.methods.options import FEATURES
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.trained.algorithm import MAX_LABELLED, fit_model
from napari_regularity.methods.trained.examples import LabelledModel, Place, Runs
from napari_regularity.methods.trained.labelling import DEFAULT_SMOOTHNESS
from napari_regularity.methods.trained.model import TrainedModel, make_feature_config
from napari_regularity.pipeline.adaptation import MAX_REFERENCES, Adaptation
from napari_regularity.pipeline.classes import Classes, FittedClasses, value_units
from napari_regularity.pipeline.history import History, PlaceKey, Scribbles
from napari_regularity.pipeline.prepare import (
    PreparedImage,
    check_scribbled_labels,
    read_scribbles,
    seen_scribbles,
    windows_to_search,
)
from napari_regularity.progress import checkpoint
from napari_regularity.tiling import trim_heap

_BLOCK, _MARGIN = 256, 128  # pixels, at the finest scales
_SCAN_BLOCKS = 8  # a side of the scribbles that are read at once
# The examples of one class that are kept of a plane, of a block, and of one among very many.
_PLANE_LIMIT, _BLOCK_LIMIT, _LEAST_LIMIT = 1500, 256, 32
_MANY_PLACES = 1024
_KEPT_BLOCKS = 4


def sort_by_content(images: Sequence[PreparedImage]) -> list[PreparedImage]:
    """Put images in an order that does not depend on the one in which they were given."""
    return sorted(images, key=lambda image: image.cache.call(_checksum, image.survey))


def fit_painted(
    images: Sequence[PreparedImage],
    settings: Settings,
    analysis: WaveletParameters,
    earlier: FittedClasses | None,
    history: History,
) -> FittedClasses:
    """Fit `trained` to the scribbles of all images, going on from `history`."""
    base = _labelled_model(earlier) if earlier else None
    context = _settings_context(settings, analysis, earlier)
    readers: dict[int, _PlaceReader] = {}
    named: dict[int, PreparedImage] = {}
    scribbles: dict[PlaceKey, Runs] = {}
    for image in images:
        name = image.cache.call(_checksum, image.survey)
        while name in readers:  # the same image twice
            name += 1
        readers[name] = reader = image.cache.recall(
            _PlaceReader, image.patches(analysis), partial(_PlaceReader, image, analysis)
        )
        named[name], context[str(name)] = image, reader.context
        scribbles |= {(name, *corner): runs for corner, runs in reader.scan(image)}
    known = set(base.labels if base else ())
    painted = known.union(*(runs.distinct for runs in scribbles.values()))
    check_scribbled_labels(painted, painted)

    def fit_step(
        now: Scribbles, before: Scribbles, previous: LabelledModel | None
    ) -> LabelledModel | None:
        had_paint = {key[0] for key in before}
        taught = [image for name, image in named.items() if name in had_paint]
        unpainted = {
            name: _read_as_unpainted(named[name], taught, earlier, analysis, settings)
            for name in {key[0] for key in now} - had_paint
            if previous
        }
        places = []
        for key, runs in sorted(now.items()):
            arguments, former = (key, runs, before.get(key), len(now)), unpainted.get(key[0])
            place = readers[key[0]].place(*arguments)
            places.append(replace(place, formerly=former.place(*arguments) if former else None))
        if known := previous or base:
            config = known.model.ensemble.feature_config
        else:
            config = make_feature_config(readers[min(now)[0]].exposure, *_options(settings))
        fitted = fit_model(places, config, previous, base)
        if now == scribbles:
            usable = [each.scribbled.classes for p in places if (each := p.examples(config))]
            check_scribbled_labels(painted, set(base.labels if base else ()).union(*usable))
        return fitted

    history = history.updated(scribbles, context, fit_step) if scribbles else History()
    for reader in readers.values():
        reader.release()
    model, labels = history.model if scribbles or base is None else base
    return FittedClasses(
        replace(settings, n_classes=len(labels)),
        analysis,
        model if settings.smoothness is None else replace(model, smoothness=settings.smoothness),
        labels,
        len(images[0].source.channels),
        history=history,
        base=earlier and replace(earlier, history=None, base=None),
    )


def resume(classes: Classes, record: object = None, base: Classes | None = None) -> Classes:
    """Return stored classes of `trained` as a `previous` result, with its history's record.

    Without a record, they are taken for the result of the next scribbles that they are given with.
    `base` is the classes that those scribbles were added to.
    """
    fitted, earlier = classes.fitted, base.fitted if base else None
    model, labels = _labelled_model(fitted)
    if fitted.settings.smoothness is not None:  # which must be free to go back to automatic
        model = replace(model, smoothness=DEFAULT_SMOOTHNESS)
    if record is None:
        context = _settings_context(fitted.settings, fitted.analysis, earlier)
        history = History(models={1: LabelledModel(model, labels)}, context=context)
    else:
        history = History.from_record(record, LabelledModel(model, labels))
    return Classes(replace(fitted, history=history, base=earlier))


class _Layout(NamedTuple):
    outer: Window  # with the margin
    inner: tuple[slice, slice]  # where in that the place lies


class _PlaceReader:
    """Finds and loads the places of one image, and keeps their examples from run to run."""

    def __init__(self, image: PreparedImage, analysis: WaveletParameters) -> None:
        self._is_whole, self._shape = is_whole, shape = image.is_whole, image.source.shape
        patches, reader = image.patches(analysis), image.window_reader(analysis, keep_flat=True)
        scale = analysis.cell // 2
        self._side = max(self._shape[-2:]) if image.is_whole else _BLOCK * scale
        self._margin = _MARGIN * scale
        self.exposure = patches[0].seen.exposure
        n_valid = sum(np.count_nonzero(patch.plane.valid) for patch in patches)
        self.context = _digest(
            int(n_valid), f"{self.exposure.span.mean():.3g} {image.zoom.factor:.3g}"
        )
        self._caches: dict[PlaceKey, Cache] = {}
        layout = partial(_block_layout, self._shape, self._side, self._margin)

        # The image's cache holds this. A reference back would keep both in memory for long.
        @lru_cache(maxsize=MAX_LABELLED)
        def read(corner: tuple[int, ...]) -> Patch:
            if is_whole:
                return patches[np.ravel_multi_index(corner[:-2], shape[:-2])]
            return reader.read(layout(corner).outer)[0]

        self._read, self._layout = read, layout

    def scan(self, image: PreparedImage) -> Iterator[tuple[tuple[int, ...], Runs]]:
        """Yield the plane's index and the corner of each place that has paint, with that paint."""
        if image.scribbles is None:
            return
        side = self._side
        for window in windows_to_search(image.source, image.scribbles, _SCAN_BLOCKS * side):
            values = np.ma.filled(load_array(image.scribbles[window]), 0)
            for top in range(0, len(values), side):
                checkpoint()
                columns = np.flatnonzero(values[top : top + side].any(axis=0))
                for left in np.unique(columns // side * side).tolist():
                    labels = read_scribbles(values, np.s_[top : top + side, left : left + side])
                    assert labels is not None
                    corner = *window[:-2], window[-2].start + top, window[-1].start + left
                    yield corner, Runs.encode(labels)

    def place(self, key: PlaceKey, runs: Runs, before: Runs | None, n_places: int) -> Place:
        """Return the place with this key, as one of `n_places`."""
        limit = _PLANE_LIMIT if self._is_whole else _BLOCK_LIMIT
        return Place(
            runs,
            before,
            partial(self._load, key[1:]),
            key[:-2],
            limit if n_places < _MANY_PLACES else _LEAST_LIMIT,
            self._caches.setdefault(key, Cache()),
        )

    def release(self) -> None:
        """Free the blocks that were read, unless they are as few as one stroke touches."""
        if self._read.cache_info().currsize > _KEPT_BLOCKS:
            self._read.cache_clear()
            trim_heap()

    def _load(self, corner: tuple[int, ...], runs: Runs) -> tuple[Patch, np.ndarray]:
        before = self._read.cache_info()
        patch = self._read(corner)
        is_new = self._read.cache_info().misses > before.misses
        if is_new and before.currsize >= _KEPT_BLOCKS:  # as when a project is opened
            trim_heap()
        labels = np.zeros(patch.plane.shape, np.uint8)
        labels[self._layout(corner).inner] = runs.decode()
        return patch.seen, patch.seen.plane.valid * seen_scribbles(patch, labels)


def _read_as_unpainted(
    image: PreparedImage,
    taught: Sequence[PreparedImage],
    earlier: FittedClasses | None,
    analysis: WaveletParameters,
    settings: Settings,
) -> _PlaceReader | None:
    """Return a reader of an image as it was labelled before it had paint, if that differs.

    Until then its exposure is matched to the images that were learned from.
    """
    known = earlier.origin.references if earlier else ()
    references = [*known, *(each.reference(analysis) for each in taught)][:MAX_REFERENCES]
    if not references or value_units(settings) != "relative":
        return None
    exposure = image.matched_exposure(references, analysis)
    if exposure.equals(image.reference(analysis).exposure):
        return None
    adaptation = Adaptation(exposure, None, image.zoom)
    return _PlaceReader(replace(image, adaptation=adaptation, cache=Cache()), analysis)


def _block_layout(shape: tuple[int, ...], side: int, margin: int, corner: Sequence[int]) -> _Layout:
    pairs = list(zip(corner[-2:], shape[-2:], strict=True))
    outer = [slice(max(0, start - margin), min(n, start + side + margin)) for start, n in pairs]
    rows, columns = (slice(min(start, margin), min(start, margin) + side) for start, _ in pairs)
    return _Layout((*corner[:-2], *outer), (rows, columns))


def _labelled_model(fitted: FittedClasses) -> LabelledModel:
    if not isinstance(fitted.model, TrainedModel):
        raise ValueError(
            f"Strokes cannot be added to classes of {fitted.method.name}. Learn new ones."
        )
    return LabelledModel(fitted.model, fitted.labels)


def _options(settings: Settings) -> tuple[bool, bool]:
    return value_units(settings) == "absolute", settings[FEATURES] == "pretrained"


def _settings_context(
    settings: Settings, analysis: WaveletParameters, earlier: FittedClasses | None
) -> dict[str, int]:
    """Return a checksum of the settings that no model can outlast."""
    base = _labelled_model(earlier) if earlier else None
    stored = base and (base.labels, zlib.crc32(base.model.examples.values.tobytes()))
    return {"settings": _digest(*map(int, analysis.scales), _options(settings), stored)}


def _checksum(sample: ImageSample) -> int:
    checksum = 0
    for plane in sample.planes:
        checksum = zlib.crc32(plane.original.tobytes(), checksum)
    return checksum


def _digest(*values: object) -> int:
    return zlib.crc32(repr(values).encode())
