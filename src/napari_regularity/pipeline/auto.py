"""Running the candidates of `auto`: those that its rules need at once, and the others on demand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_regularity.methods.arguments import changed_arguments, make_settings
from napari_regularity.methods.auto import (
    COLOUR,
    GENERAL,
    TEXTURE,
    Candidate,
    SplitStatistics,
    alternative_candidates,
    choose_candidate,
    has_empty_border,
)
from napari_regularity.methods.base import is_one_texture
from napari_regularity.methods.options import KEEP_FLAT
from napari_regularity.methods.registry import METHODS
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.fit import sort_classes_by_h
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import PreparedImage
from napari_regularity.pipeline.result import Alternative, Choice
from napari_regularity.progress import serial_blas, stage

_MAX_ALTERNATIVES = 5
_ALIKE = 0.93  # of the cells
_PICTURE_SIDE = 128


@dataclass(frozen=True, eq=False)
class Trial:
    """The samples of an image, labelled in one way."""

    fitted: FittedClasses
    prepared: PreparedImage
    pieces: list[LabelledPatch]
    warnings: list[str]

    @cached_property
    def statistics(self) -> SplitStatistics:
        """The statistics of the split, on the samples that have data."""
        pieces = [piece for piece in self.pieces if piece.has_data]
        return SplitStatistics([piece.patch for piece in pieces], [p.labels for p in pieces])

    @cached_property
    def ranked(self) -> "Trial":
        """This trial, whose classes are in the model's order, with them numbered by rising h."""
        if self.fitted.method.ordered_by_h:
            return replace(self)  # a trial that cached itself would not be freed at once
        fitted = sort_classes_by_h(self.fitted, self.pieces, self.prepared.estimator())
        return replace(self, fitted=fitted, pieces=[p.renumbered(fitted) for p in self.pieces])


class Chooser:
    """Chooses among the candidates for an image, and runs each of them at most once.

    `run` labels the image's samples, and leaves the classes in the model's order. They come
    from several images if `is_pooled`.
    """

    def __init__(
        self, run: Callable[[Settings], Trial], settings: Settings, is_pooled: bool
    ) -> None:
        self._run, self._settings, self._is_pooled = run, settings, is_pooled
        self._n_classes = 2 if settings.n_classes == "auto" else settings.n_classes
        self._scales, self._keeps_flat = settings.scales, True
        self._trials: dict[Candidate, Trial] = {}
        with stage(0, 0.5):
            general = self._trial(GENERAL)
            self._scales = general.fitted.analysis.scales
            if has_empty_border([piece.patch.plane for piece in general.pieces]):
                self._keeps_flat, self._trials = False, {}
        with stage(0.5, 1):
            is_counted = settings.n_classes == "auto"
            self._chosen = self._count_and_choose() if is_counted else self._apply_rules()

    def choose(self, tuning: Mapping[str, object]) -> tuple[Trial, Choice]:
        """Return the chosen split. `tuning` has arguments that apply to it, but do not pick it."""
        trial = self._trial(self._chosen)
        arguments = self._arguments(self._chosen) | dict(tuning)
        if tuning:
            trial = self._run(make_settings(**arguments))
        return trial.ranked, Choice(_describe(self._chosen, arguments, trial), self._alternatives)

    @serial_blas()
    def _alternatives(self) -> list[Alternative]:
        """Return the other splits to offer, each of which differs from all before it."""
        if self._n_classes == 1:
            return []
        offered, alternatives = [self._trial(self._chosen).statistics], []
        candidates = alternative_candidates(offered[0].patches, self._keeps_flat)
        for number, candidate in enumerate(candidates):
            try:
                with stage(number / len(candidates), (number + 1) / len(candidates)):
                    trial = self._trial(candidate)
            except ValueError:  # the image is too small for its scales
                continue
            split = trial.statistics
            if split.is_split and all(split.agreement(other) < _ALIKE for other in offered):
                offered.append(split)
                alternatives.append(_describe(candidate, self._arguments(candidate), trial))
            if len(alternatives) == _MAX_ALTERNATIVES:
                break
        return alternatives

    def _apply_rules(self) -> Candidate:
        return choose_candidate(
            lambda candidate: self._trial(candidate).statistics, self._is_pooled
        )

    def _count_and_choose(self) -> Candidate:
        """Count the textures if the image is a mosaic of them, and else its modes of colour."""
        general, count = self._trial(GENERAL).statistics, self._count(TEXTURE)
        if count == 1 and not general.is_sharp and is_one_texture(general.patches):
            self._set_count(1)
            return TEXTURE
        if count > 1:
            self._set_count(count)
            if (chosen := self._apply_rules()) not in (GENERAL, COLOUR):
                return chosen
        self._set_count(max(self._count(COLOUR), 2))
        return self._apply_rules()

    def _count(self, candidate: Candidate) -> int:
        arguments = self._arguments(candidate) | {"n_classes": "auto"}
        self._trials[candidate] = self._run(make_settings(**arguments))
        return self._trials[candidate].fitted.model.n_classes

    def _set_count(self, n_classes: int) -> None:
        self._n_classes = n_classes
        self._trials = {
            candidate: trial
            for candidate, trial in self._trials.items()
            if trial.fitted.model.n_classes == n_classes
        }

    def _arguments(self, candidate: Candidate) -> dict[str, object]:
        """Return the arguments of `segment` that give a candidate's split of this image."""
        arguments = changed_arguments(self._settings) | dict(candidate.arguments)
        arguments |= {"n_classes": self._n_classes, "scales": self._scales}
        if self._settings.scales == "auto" and self._scales != "auto":
            arguments["scales"] = tuple(scale + candidate.octaves for scale in self._scales)
        if candidate in self._trials:  # it may have counted the classes
            arguments["n_classes"] = self._trials[candidate].fitted.settings.n_classes
        if candidate.detail != 1:
            fitted = self._trial(TEXTURE).fitted
            smoothness = float(f"{fitted.model.smoothness / candidate.detail:.3g}")
            arguments |= {"n_classes": fitted.settings.n_classes, "smoothness": smoothness}
        if not self._keeps_flat and KEEP_FLAT in METHODS[str(arguments["method"])].options:
            arguments[KEEP_FLAT.name] = False
        return arguments

    def _trial(self, candidate: Candidate) -> Trial:
        if candidate not in self._trials:
            self._trials[candidate] = self._run(make_settings(**self._arguments(candidate)))
        return self._trials[candidate]


def _describe(candidate: Candidate, arguments: Mapping[str, object], trial: Trial) -> Alternative:
    """Return a trial as it is offered, with a picture of the labels that `arguments` give."""
    pieces = [piece for piece in trial.ranked.pieces if piece.has_data]
    piece = pieces[len(pieces) // 2]  # the ends of a volume are often empty
    text = candidate.text.format(colour="colour" if trial.fitted.n_channels > 1 else "brightness")
    return Alternative(arguments, text, _shrink(piece.labels), _picture(piece))


def _shrink(values: np.ndarray) -> np.ndarray:
    step = -(-max(values.shape[-2:]) // _PICTURE_SIDE)
    return np.array(values[..., ::step, ::step])


def _picture(piece: LabelledPatch) -> np.ndarray:
    """Return a small uint8 copy of a patch, in RGB if it has three channels and else in grey."""
    plane, exposure = piece.patch.plane, piece.patch.exposure
    values = np.moveaxis(_shrink(plane.values), 0, -1) * plane.gain + plane.offset
    if len(plane.values) == 3:
        shares = (values - exposure.low.min()) / max(np.ptp([exposure.low, exposure.high]), 1e-30)
    else:
        shares = ((values - exposure.low) / exposure.span).mean(axis=-1)
    shares[~_shrink(plane.valid)] = 0
    return np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
