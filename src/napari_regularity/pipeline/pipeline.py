"""The stages of a run in order. Each is cached, so a changed setting reruns only what follows."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.calibration import map_curve
from napari_regularity.estimation.denoising import NO_DENOISING, Denoiser
from napari_regularity.estimation.parameters import EstimationSettings, WaveletParameters
from napari_regularity.estimation.survey import is_small
from napari_regularity.images.axes import SLICES_FIRST, has_slices_last
from napari_regularity.images.geometry import PixelSize, check_channel_names
from napari_regularity.images.source import (
    Array,
    ImageLike,
    broadcast_to_image,
    is_lazy,
    open_source,
)
from napari_regularity.images.stacks import PlaneLink, make_link
from napari_regularity.methods.arguments import (
    changed_arguments,
    make_settings,
    settings_to_arguments,
)
from napari_regularity.methods.base import is_one_texture
from napari_regularity.methods.registry import METHODS, SCRIBBLE_METHOD, THRESHOLD_METHOD
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.adaptation import find_zoom_factor
from napari_regularity.pipeline.auto import Chooser, Trial
from napari_regularity.pipeline.classes import Classes, FittedClasses, fitted_classes
from napari_regularity.pipeline.diagnostics import (
    misfit_warnings,
    select_named_channels,
    split_warnings,
)
from napari_regularity.pipeline.fit import check_has_texture, fit_classes, with_automatic_smoothness
from napari_regularity.pipeline.label import LabelledPatch, label_patches
from napari_regularity.pipeline.places import sort_by_content
from napari_regularity.pipeline.prepare import (
    PreparedImage,
    exclude_dark_border,
    least_scales,
    painted_labels,
    prepare_image,
    shared_wavelet_parameters,
)
from napari_regularity.pipeline.result import Choice, Segmentation
from napari_regularity.pipeline.tiles import Tiles, WholePlanes, label_view
from napari_regularity.progress import map_threads, serial_blas, stage
from napari_regularity.tiling import tiled_regularity_map

ScribbledImage = tuple["Pipeline", ImageLike | None]


class Estimate(NamedTuple):
    """The outcome of `Pipeline.estimate`."""

    h: Array
    analysis: WaveletParameters
    warnings: list[str]


class Fit(NamedTuple):
    """The outcome of `Pipeline.learn`."""

    fitted: FittedClasses
    prepared: PreparedImage  # the pipeline's own image
    warnings: list[str]
    others: Sequence[PreparedImage] = ()


class SharedClasses(NamedTuple):
    """The outcome of `learn_shared_classes`."""

    classes: Classes
    reason: str  # what `auto` split by, or empty
    warnings: list[str]


class Pipeline:
    """Estimates h in one image, learns classes from it and labels it.

    The image must not change meanwhile. Use a pipeline from one thread at a time.
    """

    def __init__(
        self,
        image: ImageLike,
        mask: ImageLike | None = None,
        channel_axis: int | None = None,
        pixel_size: str | float | None = None,
        channel_names: Sequence[str] | None = None,
    ) -> None:
        source = open_source(image, mask, channel_axis)
        self.source = replace(
            source,
            pixel_size=None if pixel_size is None else PixelSize.of(pixel_size),
            channel_names=check_channel_names(channel_names, source.n_channels),
        )
        self._is_whole = is_small(source) and not is_lazy(source.image)
        self._share = 1.0  # of the usual samples
        self._cache, self._choosers = Cache(), Cache()

    def estimate(self, settings: EstimationSettings, denoiser: Denoiser = NO_DENOISING) -> Estimate:
        """Compute the map of h."""
        with stage(0, 0.2):
            prepared = self._prepare_for_map(settings)
            analysis, warnings = shared_wavelet_parameters([prepared], settings)
        curve = map_curve(settings, analysis, prepared.correction(analysis))
        denoiser = self.denoiser(settings, denoiser)
        with stage(0.2, 1):
            if self._is_whole:
                patches = prepared.patches(analysis)
                maps = map_threads(lambda p: denoiser.map_of_h(p.plane, p.leaders, curve), patches)
                h: Array = np.stack(maps).reshape(prepared.source.shape)
            else:
                h = tiled_regularity_map(prepared.source, analysis, curve, denoiser)
        return Estimate(
            prepared.source.as_given(h), analysis, prepared.survey.warnings() + warnings
        )

    def denoiser(self, settings: EstimationSettings, wanted: Denoiser) -> Denoiser:
        """Return the denoiser with its smoothness chosen for this image, if that was left open."""
        if not wanted.is_automatic:
            return wanted
        prepared = self._prepare_for_map(settings)
        patches = prepared.patches(shared_wavelet_parameters([prepared], settings)[0])
        return wanted.suited_to([patch.leaders for patch in patches])

    @serial_blas()
    def segment(
        self,
        settings: Settings,
        scribbles: ImageLike | None = None,
        classes: Classes | None = None,
        *,
        others: Sequence[ScribbledImage] = (),
        adding_to: Classes | None = None,
        previous: Classes | None = None,
        window: Sequence[slice] | None = None,
    ) -> Segmentation:
        """Label this image with `classes`, or else with those that `learn` fits.

        With a `window`, which has a slice for each axis of the labels, the classes are still those
        of the whole image, but the result is of that part alone and is never lazy.
        """
        weight = 0.9 if self._is_whole or is_lazy(self.source.image) else 0.2
        is_painted = scribbles is not None or bool(others or adding_to)
        choice = None
        with stage(0, weight):
            if METHODS[settings.method].chooses and classes is None and not is_painted:
                trial, choice = self._choose(settings)
            else:
                with stage(0, 0.8):
                    if classes is None:
                        fit = self.learn(settings, scribbles, others, adding_to, previous=previous)
                    else:
                        fit = self._prepare_for_classes(classes, settings, scribbles)
                with stage(0.8, 1):
                    pieces = [] if window else _label_samples([fit.prepared], fit.fitted)
                trial = Trial(fit.fitted, fit.prepared, pieces, fit.warnings)
        fitted, prepared = trial.fitted, trial.prepared
        is_new = classes is not None or (is_painted and scribbles is None)
        misfits = misfit_warnings(prepared, fitted) if is_new else []
        with stage(weight, 1):
            estimator = prepared.estimator(fitted.settings.table_scales, fitted.settings.correct)
            source, assembly = prepared.source, None
            if window:
                source, assembly = label_view(prepared, fitted, estimator, window)
            elif self._is_whole and prepared.is_whole:
                assembly = WholePlanes(
                    trial.pieces, prepared.survey.windows, source.shape, estimator
                )
            return Segmentation(
                source,
                fitted,
                assembly or Tiles(prepared, fitted, trial.pieces, estimator),
                [*misfits, *prepared.warnings(), *trial.warnings],
                unsupervised=classes is None and not is_painted,
                choice=choice,
            )

    def _prepare_for_map(self, settings: EstimationSettings) -> PreparedImage:
        source = self.source.with_channel(settings.channel)
        if self._cache.call(has_slices_last, self.source):
            source = source.turned(SLICES_FIRST)
        return prepare_image(source, self._cache, settings)

    @serial_blas()
    def _run_trial(
        self, settings: Settings, others: Sequence[ScribbledImage] = (), ranked: bool = True
    ) -> Trial:
        """Find classes without scribbles, and label all the images that they came from."""
        with stage(0, 0.8):
            fit = self.learn(settings, others=others, ranked=ranked)
        with stage(0.8, 1):
            pieces = _label_samples([fit.prepared, *fit.others], fit.fitted)
        return Trial(fit.fitted, fit.prepared, pieces, fit.warnings)

    def _choose(
        self, settings: Settings, others: Sequence[ScribbledImage] = ()
    ) -> tuple[Trial, Choice]:
        """Run `auto`. Smoothness and the least area apply to its choice, and do not change it."""
        plain = replace(settings, smoothness=None, min_area=0)
        # The chooser runs a copy that does not refer back to it, so that memory is freed at once.
        runner = copy(self)
        runner._choosers = Cache()
        run = partial(runner._run_trial, others=others, ranked=False)
        with stage(0, 0.9):
            chooser = self._choosers.recall(
                Chooser, (plain, others), lambda: Chooser(run, plain, bool(others))
            )
        return chooser.choose(changed_arguments(settings, plain))

    def learn(
        self,
        settings: Settings,
        scribbles: ImageLike | None = None,
        others: Sequence[ScribbledImage] = (),
        adding_to: Classes | None = None,
        ranked: bool = True,
        previous: Classes | None = None,
    ) -> Fit:
        """Fit classes to this image and to the scribbles on `others`, or extend `adding_to`.

        For `trained`, the scribbles that are new since the classes `previous` correct those.
        """
        if METHODS[settings.method].chooses:
            arguments = settings_to_arguments(settings)
            given = {name: arguments[name] for name in settings.given}
            settings = make_settings(**given | {"method": SCRIBBLE_METHOD})
        earlier = None if adding_to is None else fitted_classes(adding_to).adjusted(settings)
        if earlier is not None:
            settings = replace(earlier.settings, scales=earlier.analysis.scales)
        names = earlier.origin.channel_names if earlier else None
        named = {each.source.names_in_use or () for each in (self, *(other for other, _ in others))}
        if not names and len(named) > 1 and len(set(map(frozenset, named))) == 1:
            names = min(named)  # the same channels in several orders
        # A method that needs strokes finds all of them by itself, and takes no samples of them.
        is_trained = METHODS[settings.method].needs_strokes
        with stage(0, 0.1):
            prepared_images = [self._prepare(settings, scribbles, names, to_learn=not is_trained)]
            names = names or prepared_images[0].source.names_in_use
            prepared_images += [
                other._prepare(
                    other._drop_unusable_link(settings),
                    other_scribbles,
                    names,
                    to_learn=not is_trained,
                )
                for other, other_scribbles in others
            ]
        training_images = [
            prepared for prepared in prepared_images if prepared.scribbles is not None
        ] or prepared_images
        if is_trained:
            training_images = sort_by_content(training_images)
        history = previous.fitted.history if previous else None
        with stage(0.1, 1):
            fitted, seen, warnings = fit_classes(
                training_images, settings, earlier, self._cache, ranked, history
            )
        if previous and history and is_trained:
            fitted = replace(fitted, legend=previous.fitted.legend.for_labels(fitted.labels))
        adapted = dict(zip(training_images, seen, strict=True))
        prepared_images = [
            adapted.get(each) or each.adapted(fitted.origin, fitted.analysis, settings)
            for each in prepared_images
        ]
        fitted = replace(fitted, correction=prepared_images[0].correction(fitted.analysis))
        if settings.thresholds:
            fitted = fitted.cut_at(settings.thresholds)
        return Fit(fitted, prepared_images[0], warnings, prepared_images[1:])

    def _prepare_for_classes(
        self, classes: Classes, settings: Settings, scribbles: ImageLike | None
    ) -> Fit:
        before = fitted_classes(classes)
        fitted = before.adjusted(settings)
        fitted = replace(fitted, settings=self._drop_unusable_link(fitted.settings, settings.given))
        is_same_channel = fitted.settings.channel == before.settings.channel
        names = fitted.origin.channel_names if is_same_channel else None
        needs = replace(fitted.settings, scales=least_scales(fitted.analysis).scales)
        zoom = find_zoom_factor(self.source.pixel_size, fitted.origin.pixel_size)
        with stage(0, 0.3):
            prepared = self._prepare(
                needs, scribbles, names, to_learn=False, zoom=zoom, n_channels=fitted.n_channels
            )
            fitted.check_channels(len(prepared.source.channels))
            prepared = prepared.adapted(fitted.origin, fitted.analysis, needs)
        # New thresholds are values in this image's map.
        correction = prepared.correction(fitted.analysis)
        model = replace(before, correction=correction).adjusted(settings).model
        fitted = replace(fitted, model=model, correction=correction, history=None, base=None)
        fitted = replace(fitted, painted=painted_labels(prepared.scribbles))
        with stage(0.3, 1):
            patches = [patch.seen for patch in prepared.patches(fitted.analysis)]
        if fitted.settings.smoothness is None and before.settings.smoothness is not None:
            fitted = with_automatic_smoothness(fitted, patches)
        return Fit(fitted, prepared, [])

    def _link(self, settings: Settings) -> tuple[PlaneLink | None, tuple[int, ...]]:
        image = self.source.image.shape, self.source.channel_axis
        link, order = make_link(
            *image, settings.linked_axes, settings.spacing, settings.link_strength
        )
        if not settings.linked_axes and self._cache.call(has_slices_last, self.source):
            order = SLICES_FIRST
        return link, order

    def _drop_unusable_link(self, settings: Settings, asked: Collection[str] = ()) -> Settings:
        """Remove a link that was meant for an image with other axes, unless it was `asked` for."""
        for dropped in ((), ("spacing",), ("spacing", "linked_axes")):
            changes: dict[str, Any] = {name: None for name in dropped if name not in asked}
            with suppress(ValueError):
                self._link(fitting := replace(settings, **changes))
                return fitting
        return settings

    def _prepare(
        self,
        settings: Settings,
        scribbles: ImageLike | None,
        names: Sequence[str] | None,
        *,
        to_learn: bool,
        zoom: float = 1.0,
        n_channels: int = 1,
    ) -> PreparedImage:
        """Select channels, turn and mask the image, for classes of `n_channels` at a `zoom`."""
        source = select_named_channels(self.source, names)
        if source is self.source:
            if n_channels == 3 and source.n_channels >= 3 and source.channels == (0,):
                source = replace(source, channels=(0, 1, 2))  # colour that happens to be grey
            source = source.with_channel(settings.channel)
        painted = (
            None if scribbles is None else broadcast_to_image("scribbles", scribbles, source.shape)
        )
        link, order = self._link(settings)
        source = replace(source.turned(order), link=link)
        if painted is not None and source.order:
            painted = painted.transpose(order)
        if not settings.keep_surround:
            source = exclude_dark_border(source, painted, self._cache)
        keep_flat = METHODS[settings.method].algorithm.sees_brightness(settings)
        return prepare_image(
            source,
            self._cache,
            settings,
            scribbles=painted,
            to_learn=to_learn,
            keep_flat=keep_flat,
            share=self._share / max(zoom, 1) ** 2,
        )


def learn_shared_classes(pipelines: Sequence[Pipeline], settings: Settings) -> SharedClasses:
    """Learn one set of classes, without scribbles, from images that have the same channels.

    An image with no texture is left out. So is one with a single texture, such as an empty field
    of view, unless all are like that. Together the images take the memory of one large image.
    """
    with stage(0, 0.2):
        first, *rest = _select_informative(pipelines, settings)
    others = [(pipeline, None) for pipeline in rest]
    with stage(0.2, 1):
        if METHODS[settings.method].chooses:
            trial, choice = first._choose(settings, others)
        else:
            trial, choice = first._run_trial(settings, others=others), None
    pieces = [piece for piece in trial.pieces if piece.has_data]
    warnings = [*trial.warnings, *split_warnings(pieces, trial.fitted, unsupervised=True)]
    return SharedClasses(Classes(trial.fitted), choice.reason if choice else "", warnings)


def _label_samples(images: Sequence[PreparedImage], fitted: FittedClasses) -> list[LabelledPatch]:
    patches = [patch for image in images for patch in image.patches(fitted.analysis)]
    scribbles = [each for image in images for each in image.patch_scribbles()]
    if not fitted.method.small_tiles or any(each.is_whole or each.source.link for each in images):
        return label_patches(patches, fitted, scribbles)

    def label(n: int) -> LabelledPatch:
        piece = LabelledPatch(patches[n], fitted, scribbles[n])
        patches[n].seen.cache.clear()  # The features of all samples would take as much as a tile.
        return piece

    return map_threads(label, range(len(patches)))


def _select_informative(pipelines: Sequence[Pipeline], settings: Settings) -> list[Pipeline]:
    """Return pipelines for the images that show regions, each with its share of the samples."""
    plain = replace(settings, method=THRESHOLD_METHOD)  # to which flat areas are no data
    usable, with_regions, errors = [], [], []
    for pipeline in pipelines:
        sampled = copy(pipeline)
        sampled._share, sampled._cache, sampled._choosers = 1 / len(pipelines), Cache(), Cache()
        try:
            prepared = sampled._prepare(
                sampled._drop_unusable_link(plain), None, None, to_learn=True
            )
            patches = prepared.patches(shared_wavelet_parameters([prepared], plain)[0])
            check_has_texture(patches)
        except ValueError as error:
            errors.append(error)
            continue
        usable.append(sampled)
        if not is_one_texture([patch for patch in patches if patch.plane.valid.any()]):
            with_regions.append(sampled)
    if not usable:
        raise errors[0]
    return with_regions or usable
