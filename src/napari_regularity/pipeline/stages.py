"""The stages in order, each remembered, so that a changed setting runs only what follows it."""

from dataclasses import replace

import numpy as np

from napari_regularity.arrays import Array, ImageLike
from napari_regularity.cache import Cache
from napari_regularity.estimation.calibration import IDENTITY, calibration, map_of_h
from napari_regularity.estimation.leaders import find_leaders
from napari_regularity.estimation.scales import check_size, choose_analysis, find_enlargement
from napari_regularity.estimation.settings import Analysis, EstimationSettings
from napari_regularity.estimation.survey import Survey, sample_side, survey
from napari_regularity.images.samples import is_small
from napari_regularity.images.source import Source, Window, is_lazy, matching, open_source
from napari_regularity.methods.base import Patch
from napari_regularity.methods.settings import Settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.assembly import Assembly, WholePlanes
from napari_regularity.pipeline.classes import Classes, Learned
from napari_regularity.pipeline.labelling import LabelledPatch
from napari_regularity.pipeline.learning import Examples, gather, learn
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.pipeline.scribbles import read_strokes, windows_with_strokes
from napari_regularity.pipeline.tiles import Tiles
from napari_regularity.progress import in_threads, stage
from napari_regularity.tiling.estimated import tiled_map_of_h
from napari_regularity.tiling.running import check_memory


class Pipeline:
    """Runs on one image, which must not change meanwhile. Use it from one thread at a time."""

    def __init__(
        self, image: ImageLike, mask: ImageLike | None = None, channel_axis: int | None = None
    ) -> None:
        self.source = open_source(image, mask, channel_axis)
        self._in_one_piece = is_small(self.source) and not is_lazy(self.source.image)
        self._cache = Cache()

    def estimate(self, settings: EstimationSettings) -> tuple[Array, Analysis, list[str]]:
        """The map of h, the analysis that was used, and doubts."""
        source = self.source.with_channel(settings.channel)
        with stage(0, 0.2):
            seen = self._survey(source, settings, keep_flat=False, required=[])
            analysis, doubts = self._analysis(seen, settings)
        curve = calibration(analysis) if settings.calibrate else IDENTITY
        with stage(0.2, 1):
            if self._in_one_piece:
                patches = self._patches(seen, analysis)
                maps = in_threads(
                    lambda patch: map_of_h(patch.plane, patch.leaders, curve), patches
                )
                h: Array = np.stack(maps).reshape(source.shape)
            else:
                h = tiled_map_of_h(source, analysis, curve)
        return h, analysis, seen.doubts() + doubts

    def segment(
        self, settings: Settings, scribbles: ImageLike | None = None, classes: Classes | None = None
    ) -> Segmentation:
        if classes is not None and not isinstance(classes, Classes):
            raise TypeError(f"classes must be the `classes` of an earlier result, not {classes!r}.")
        learned = classes._learned.adjusted(settings) if classes else None
        settings = learned.settings if learned else settings
        source = self.source.with_channel(settings.channel)
        painted = None if scribbles is None else matching("scribbles", scribbles, source.shape)
        supervised = scribbles is not None and learned is None
        weight = 0.9 if self._in_one_piece or is_lazy(source.image) else 0.2

        with stage(0, 0.3 * weight):
            required = []
            if painted is not None and supervised and not is_small(source):
                required = windows_with_strokes(source, painted)
            needs = replace(settings, scales=learned.analysis.scales) if learned else settings
            keep_flat = METHODS[settings.method].algorithm.sees_brightness(settings)
            seen = self._survey(source, needs, keep_flat, required)
            analysis, doubts = (learned.analysis, []) if learned else self._analysis(seen, settings)
            patches = self._patches(seen, analysis)
            strokes = [read_strokes(painted, window) for window in seen.windows]
        with stage(0.3 * weight, 0.9 * weight):
            if learned is None:
                examples = self._cache.call(gather, patches, strokes if supervised else None)
                learned = self._learn(examples, settings)
            _check_channels(learned, source)
            if classes and settings.smoothness is None and _was_smoothed_by_hand(classes):
                learned = _with_automatic_smoothness(
                    learned, self._cache.call(gather, patches, None)
                )
        with stage(0.9 * weight, weight):
            pairs = list(zip(patches, strokes, strict=True))
            pieces = in_threads(lambda pair: LabelledPatch(pair[0], learned, pair[1]), pairs)
        with stage(weight, 1):
            assembly: Assembly = (
                WholePlanes(pieces, seen.windows, source.shape)
                if self._in_one_piece
                else Tiles(source, painted, learned, pieces)
            )
            unsupervised = scribbles is None and classes is None
            return Segmentation(source, learned, assembly, seen.doubts() + doubts, unsupervised)

    def _survey(
        self, source: Source, settings: EstimationSettings, keep_flat: bool, required: list[Window]
    ) -> Survey:
        check_size(source.shape, settings)
        if not is_small(source) and not is_lazy(source.image):
            check_memory(source.shape)
        side = 0 if is_small(source) else sample_side(settings)
        key = source.channels, side, required, keep_flat
        seen = self._cache.recall(survey, key, lambda: survey(source, side, required, keep_flat))
        seen.check_has_data()
        return seen

    def _analysis(self, seen: Survey, settings: EstimationSettings) -> tuple[Analysis, list[str]]:
        enlargement = self._cache.call(find_enlargement, seen.planes)
        return choose_analysis(enlargement, self.source.shape, settings)

    def _patches(self, seen: Survey, analysis: Analysis) -> list[Patch]:
        area = float(np.prod(self.source.shape[-2:], dtype=float))
        return self._cache.call(_measured, seen, analysis, area)

    def _learn(self, examples: Examples, settings: Settings) -> Learned:
        # Thresholds, the least area and the calibration apply afterwards, and need no new fit.
        fitted = replace(settings, thresholds=None, min_area=0, calibrate=True)
        learned = self._cache.call(learn, examples, fitted)
        learned = replace(learned, settings=replace(settings, n_classes=learned.settings.n_classes))
        return learned if settings.thresholds is None else learned.cut_at(settings.thresholds)


def _measured(seen: Survey, analysis: Analysis, area: float) -> list[Patch]:
    return in_threads(
        lambda plane: Patch(plane, find_leaders(plane, analysis), plane.valid.size / area),
        seen.planes,
    )


def _was_smoothed_by_hand(classes: Classes) -> bool:
    return classes._learned.settings.smoothness is not None


def _with_automatic_smoothness(learned: Learned, examples: Examples) -> Learned:
    training, model = examples.training.cold(), learned.model
    smoothness = learned.algorithm.automatic_smoothness(training, model, learned.settings)
    return replace(learned, model=replace(model, smoothness=smoothness))


def _check_channels(learned: Learned, source: Source) -> None:
    if learned.method.needs_same_channels and learned.n_channels != len(source.channels):
        raise ValueError(
            f"The classes were learned on {learned.n_channels} channel(s), but this image has "
            f"{len(source.channels)}. Use an image with the same channels, or learn new classes."
        )
