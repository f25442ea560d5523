"""The stages in order, each remembered, so that a changed setting runs only what follows it."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_regularity.cache import Cache
from napari_regularity.estimation.calibration import IDENTITY, calibration
from napari_regularity.estimation.denoising import NO_DENOISING, Denoiser
from napari_regularity.estimation.parameters import Analysis, EstimationSettings
from napari_regularity.estimation.survey import is_small
from napari_regularity.images.geometry import PixelSize, checked_names
from napari_regularity.images.source import Array, ImageLike, is_lazy, matching, open_source
from napari_regularity.images.stacks import Link, link_for
from napari_regularity.methods.arguments import arguments_of, settings_from
from napari_regularity.methods.registry import FOR_STROKES, METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.auto import Trial, choose
from napari_regularity.pipeline.classes import Classes, Learned
from napari_regularity.pipeline.diagnostics import misfits, with_named_channels
from napari_regularity.pipeline.fit import learn_from, with_automatic_smoothness
from napari_regularity.pipeline.label import labelled
from napari_regularity.pipeline.prepare import Look, analysis_for, look_at, without_surround
from napari_regularity.pipeline.result import Segmentation, Split
from napari_regularity.pipeline.tiles import Assembly, Tiles, WholePlanes
from napari_regularity.progress import in_threads, stage
from napari_regularity.tiling import tiled_map_of_h

Painted = tuple["Pipeline", ImageLike | None]


class Pipeline:
    """Runs on one image, which must not change meanwhile. Use it from one thread at a time."""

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
            channel_names=checked_names(channel_names, source.n_channels),
        )
        self._in_one_piece = is_small(source) and not is_lazy(source.image)
        self._cache = Cache()

    def estimate(
        self, settings: EstimationSettings, denoiser: Denoiser = NO_DENOISING
    ) -> tuple[Array, Analysis, list[str]]:
        """The map of h, the analysis that was used, and doubts."""
        with stage(0, 0.2):
            look = look_at(self.source.with_channel(settings.channel), self._cache, settings)
            analysis, doubts = analysis_for([look], settings)
        curve = calibration(analysis) if settings.calibrate else IDENTITY
        denoiser = self.denoiser(settings, denoiser)
        with stage(0.2, 1):
            if self._in_one_piece:
                patches = look.patches(analysis)
                maps = in_threads(lambda p: denoiser.map_of_h(p.plane, p.leaders, curve), patches)
                h: Array = np.stack(maps).reshape(look.source.shape)
            else:
                h = tiled_map_of_h(look.source, analysis, curve, denoiser)
        return h, analysis, look.survey.doubts() + doubts

    def denoiser(self, settings: EstimationSettings, wanted: Denoiser) -> Denoiser:
        """With its smoothness chosen, if that was left open."""
        if not wanted.is_automatic:
            return wanted
        look = look_at(self.source.with_channel(settings.channel), self._cache, settings)
        patches = look.patches(analysis_for([look], settings)[0])
        return wanted.suited_to([patch.leaders for patch in patches])

    def segment(
        self,
        settings: Settings,
        scribbles: ImageLike | None = None,
        classes: Classes | None = None,
        *,
        others: Sequence[Painted] = (),
        adding_to: Classes | None = None,
    ) -> Segmentation:
        """Label this image with `classes`, or else with those of `learn`."""
        weight = 0.9 if self._in_one_piece or is_lazy(self.source.image) else 0.2
        is_painted = scribbles is not None or bool(others or adding_to)
        splits: Sequence[Split] = ()
        with stage(0, weight):
            if METHODS[settings.method].chooses and classes is None and not is_painted:
                trial, splits = self._choose(settings)
            else:
                trial = self._try(settings, scribbles, classes, others, adding_to)
        learned, look = trial.learned, trial.look
        is_new = classes is not None or (is_painted and scribbles is None)
        unfit = misfits(look, learned) if is_new else []
        with stage(weight, 1):
            assembly: Assembly = (
                WholePlanes(trial.pieces, look.survey.windows, look.source.shape)
                if self._in_one_piece
                else Tiles(look.source, look.scribbles, learned, trial.pieces)
            )
            return Segmentation(
                look.source, learned, assembly, [*look.doubts(), *trial.doubts],
                unsupervised=classes is None and not is_painted, misfits=unfit, choices=splits,
            )  # fmt: skip

    def _try(
        self,
        settings: Settings,
        scribbles: ImageLike | None = None,
        classes: Classes | None = None,
        others: Sequence[Painted] = (),
        adding_to: Classes | None = None,
        ranked: bool = True,
    ) -> Trial:
        doubts: list[str] = []
        with stage(0, 0.8):
            if classes is None:
                learned, look, doubts = self.learn(settings, scribbles, others, adding_to, ranked)
            else:
                learned, look = self._reuse(classes, settings, scribbles)
        with stage(0.8, 1):
            pieces = labelled(look.patches(learned.analysis), learned, look.strokes())
        return Trial(learned, look, pieces, doubts)

    def _choose(self, settings: Settings) -> tuple[Trial, list[Split]]:
        """Smoothness and the least area apply to the choice, and do not change it."""
        plain = replace(_with_scales_chosen(settings), smoothness=None, min_area=0)
        with stage(0, 0.9):
            trial, splits = self._cache.recall(
                choose, plain, lambda: choose(partial(self._try, ranked=False), plain)
            )
        tuned = {"min_area": settings.min_area} if settings.min_area else {}
        tuned |= {} if settings.smoothness is None else {"smoothness": settings.smoothness}
        if not tuned:
            return trial, splits
        splits = [replace(splits[0], arguments={**splits[0].arguments, **tuned}), *splits[1:]]
        return self._try(settings_from(**splits[0].arguments)), splits

    def learn(
        self,
        settings: Settings,
        scribbles: ImageLike | None = None,
        others: Sequence[Painted] = (),
        adding_to: Classes | None = None,
        ranked: bool = True,
    ) -> tuple[Learned, Look, list[str]]:
        """Classes from this image and from the strokes on `others`, the look at it, and doubts."""
        if METHODS[settings.method].chooses:
            given = arguments_of(_with_scales_chosen(settings))
            given = {name: given[name] for name in {*settings.given, "scales"}}
            settings = settings_from(**given | {"method": FOR_STROKES})
        earlier = None if adding_to is None else _learned_in(adding_to).adjusted(settings)
        if earlier is not None:
            settings = replace(earlier.settings, scales=earlier.analysis.scales)
        names = earlier.origin.channel_names if earlier else None
        with stage(0, 0.1):
            looks = [self._look(settings, scribbles, names, to_learn=True)]
            names = names or looks[0].source.names_in_use
            looks += [
                other._look(other._if_it_fits(settings), own, names, to_learn=True)
                for other, own in others
            ]
        taught = [look for look in looks if look.scribbles is not None] or looks
        with stage(0.1, 1):
            learned, doubts = learn_from(taught, settings, earlier, self._cache, ranked)
        return learned, looks[0], doubts

    def _reuse(
        self, classes: Classes, settings: Settings, scribbles: ImageLike | None
    ) -> tuple[Learned, Look]:
        before = _learned_in(classes)
        learned = before.adjusted(settings)
        learned = replace(learned, settings=self._if_it_fits(learned.settings, settings.given))
        is_same_channel = learned.settings.channel == before.settings.channel
        names = learned.origin.channel_names if is_same_channel else None
        needs = replace(learned.settings, scales=learned.analysis.scales)
        with stage(0, 0.3):
            look = self._look(needs, scribbles, names, to_learn=False)
        learned.check_channels(len(look.source.channels))
        with stage(0.3, 1):
            patches = look.patches(learned.analysis)
        if learned.settings.smoothness is None and before.settings.smoothness is not None:
            learned = with_automatic_smoothness(learned, patches)
        return learned, look

    def _link(self, settings: Settings) -> tuple[Link | None, tuple[int, ...]]:
        image = self.source.image.shape, self.source.channel_axis
        return link_for(*image, settings.linked_axes, settings.spacing, settings.link_strength)

    def _if_it_fits(self, settings: Settings, asked: Collection[str] = ()) -> Settings:
        """Without a link that was meant for an image with other axes, unless it was `asked` for."""
        for dropped in ((), ("spacing",), ("spacing", "linked_axes")):
            changes: dict[str, Any] = {name: None for name in dropped if name not in asked}
            with suppress(ValueError):
                self._link(fitting := replace(settings, **changes))
                return fitting
        return settings

    def _look(
        self,
        settings: Settings,
        scribbles: ImageLike | None,
        names: Sequence[str] | None,
        *,
        to_learn: bool,
    ) -> Look:
        source = with_named_channels(self.source, names)
        if source is self.source:
            source = source.with_channel(settings.channel)
        painted = None if scribbles is None else matching("scribbles", scribbles, source.shape)
        link, order = self._link(settings)
        source = replace(source.turned(order), link=link)
        if painted is not None and source.order:
            painted = painted.transpose(order)
        if not settings.keep_surround:
            source = without_surround(source, painted, self._cache)
        keep_flat = METHODS[settings.method].algorithm.sees_brightness(settings)
        return look_at(
            source, self._cache, settings, scribbles=painted, to_learn=to_learn, keep_flat=keep_flat
        )


def _learned_in(classes: Classes) -> Learned:
    if not isinstance(classes, Classes):
        raise TypeError(f"classes must be the `classes` of an earlier result, not {classes!r}.")
    return classes._learned


def _with_scales_chosen(settings: Settings) -> Settings:
    is_given = "scales" in settings.given or settings.scales != Settings.scales
    return settings if is_given else replace(settings, scales="auto")
