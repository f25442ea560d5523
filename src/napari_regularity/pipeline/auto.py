"""Trying the candidates of a method that chooses, and keeping those that really differ."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_regularity.images.cells import sample_cells
from napari_regularity.methods.arguments import changed_arguments, make_settings
from napari_regularity.methods.auto import (
    CANDIDATES,
    Candidate,
    Traits,
    Tried,
    agreement,
    flat_is_data,
    ranked,
)
from napari_regularity.methods.registry import METHODS, all_options
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import FittedClasses
from napari_regularity.pipeline.fit import sort_classes_by_h
from napari_regularity.pipeline.label import LabelledPatch
from napari_regularity.pipeline.prepare import PreparedImage
from napari_regularity.pipeline.result import Alternative
from napari_regularity.progress import stage

_MAX_ALTERNATIVES = 5
_ALIKE = 0.93  # of the cells
_MAX_JUDGED = 4  # patches
_PICTURE = 128


@dataclass(frozen=True, eq=False)
class Trial:
    """The samples of an image, labelled in one way."""

    fitted: FittedClasses
    prepared: PreparedImage
    pieces: list[LabelledPatch]
    warnings: list[str]


def choose_segmentation(
    run: Callable[[Settings], Trial], settings: Settings
) -> tuple[Trial, list[Alternative]]:
    """The best trial, and the splits to offer, with its own first.

    `run` need not rank the classes by h, which is slow.
    """
    tried = list(_trials(run, settings))
    most = max(trial.fitted.model.n_classes for *_, trial in tried)
    tried = [each for each in tried if each[2].fitted.model.n_classes == most]
    candidates, arguments, trials = zip(*tried, strict=True)
    judged = _most_telling(trials)
    cell = 2 * trials[0].fitted.analysis.cell
    splits = [[sample_cells(trial.pieces[n].labels, cell) for n in judged] for trial in trials]
    fullest = max(trials, key=lambda trial: trial.fitted.sees_brightness)
    patches = [fullest.pieces[n].patch for n in judged]
    seen = {
        candidate: Tried(trial.fitted.model, Traits(patches, split))
        for candidate, trial, split in zip(candidates, trials, splits, strict=True)
    }
    order = [candidates.index(candidate) for candidate in ranked(seen)]
    if (is_data := flat_is_data(patches[0])) is not None:
        suited = {
            c: seen[c]
            for c, t in zip(candidates, trials, strict=True)
            if t.fitted.sees_brightness == is_data
        }
        order = list(dict.fromkeys([*map(candidates.index, ranked(suited or seen)), *order]))

    flat, kept = [np.concatenate([each.ravel() for each in split]) for split in splits], order[:1]
    for n in order[1:]:
        is_split = len(np.unique(flat[n][flat[n] > 0])) > 1
        if is_split and all(agreement(flat[n], flat[other]) < _ALIKE for other in kept):
            kept.append(n)
    colour = "colour" if fullest.fitted.n_channels > 1 else "brightness"
    image = _picture(fullest.pieces[judged[0]])
    best = _ranked(trials[kept[0]])
    return best, [
        Alternative(
            arguments[n],
            candidates[n].text.format(colour=colour),
            _shrunk(best.pieces[judged[0]].labels)
            if n == kept[0]
            else _sketch(trials[n].pieces[judged[0]]),
            image,
        )
        for n in kept[: 1 + _MAX_ALTERNATIVES]
    ]


def _ranked(trial: Trial) -> Trial:
    if trial.fitted.method.ordered_by_h:
        return trial
    fitted = sort_classes_by_h(trial.fitted, trial.pieces, trial.prepared.estimator())
    return replace(trial, fitted=fitted, pieces=[p.renumbered(fitted) for p in trial.pieces])


def _sketch(piece: LabelledPatch) -> np.ndarray:
    """Small labels, in the order of their mean slopes, which is usually that of h."""
    labels, leaders = _shrunk(piece.labels), piece.patch.leaders
    if piece.fitted.method.ordered_by_h:
        return labels
    cells, count = (
        sample_cells(piece.labels, leaders.analysis.cell).ravel(),
        len(piece.fitted.labels),
    )
    mass, total = (
        np.bincount(cells, values.ravel(), count + 1)[1:]
        for values in (leaders.data_weight, leaders.data_weight * leaders.slope)
    )
    return np.r_[0, 1 + np.argsort(np.argsort(total / (mass + 1e-9)))].astype(np.uint8)[labels]


def _trials(
    run: Callable[[Settings], Trial], settings: Settings
) -> Iterator[tuple[Candidate, dict[str, object], Trial]]:
    """A candidate that cannot split this image is left out, unless none can."""
    asked = changed_arguments(replace(settings, method=Settings.method))
    asked |= {"n_classes": settings.n_classes, "scales": settings.scales}
    waiting = [each for each in CANDIDATES if _allows(each, asked)]
    if not waiting:
        names = ", ".join(name for name in asked if name in all_options())
        raise ValueError(
            f"No way to split without strokes has {names} as given. Paint, or leave it out."
        )
    if settings.n_classes == "auto":  # those that count come first, and the others follow them
        waiting.sort(key=lambda each: not each.counts)
    errors: list[ValueError] = []
    done: dict[str, Trial] = {}
    for number, candidate in enumerate(waiting):
        arguments, key = asked | dict(candidate.arguments), repr(candidate.arguments)
        if done and settings.n_classes == "auto" and not candidate.counts:
            count = max(trial.fitted.model.n_classes for trial in done.values())
            if count == 1:
                return
            arguments["n_classes"] = count
        if candidate.factor != 1:
            if key not in done:
                continue
            arguments["n_classes"] = done[key].fitted.settings.n_classes
            arguments["smoothness"] = float(
                f"{candidate.factor * done[key].fitted.model.smoothness:.3g}"
            )
        if candidate.octaves and done and settings.scales == "auto":
            low, high = next(iter(done.values())).fitted.analysis.scales
            arguments["scales"] = low + candidate.octaves, high + candidate.octaves
        seen = [
            piece.patch
            for trial in list(done.values())[:1]
            for piece in trial.pieces
            if piece.has_data
        ]
        models = [trial.fitted.model for trial in done.values()]
        if seen and not candidate.is_worth_trying(seen[:_MAX_JUDGED], models):
            continue
        try:
            with stage(number / len(waiting), (number + 1) / len(waiting)):
                trial = run(make_settings(**arguments))
        except ValueError as error:
            errors.append(error)
            continue
        done.setdefault(key, trial)
        yield candidate, arguments | {"scales": trial.fitted.analysis.scales}, trial
    if not done:
        raise errors[0]


def _allows(candidate: Candidate, asked: dict[str, object]) -> bool:
    """Whether its method has each option that was set, and the candidate leaves it so."""
    own = {option.name for option in METHODS[str(candidate.arguments["method"])].options}
    return all(
        name in own and candidate.arguments.get(name, value) == value
        for name, value in asked.items()
        if name in all_options()
    )


def _most_telling(trials: Sequence[Trial]) -> list[int]:
    """A few patches that have data in every trial, spread through the image."""
    count = min(len(trial.pieces) for trial in trials)
    usable = [n for n in range(count) if all(trial.pieces[n].has_data for trial in trials)] or [0]
    most = min(len(usable), _MAX_JUDGED)
    # The ends of a volume are often empty, and its middle serves best as the picture.
    picks = np.roll(np.linspace(0, len(usable), most + 2)[1:-1].astype(int), most // 2)
    return [usable[n] for n in picks]


def _shrunk(values: np.ndarray) -> np.ndarray:
    step = -(-max(values.shape[-2:]) // _PICTURE)
    return np.array(values[..., ::step, ::step])


def _picture(piece: LabelledPatch) -> np.ndarray:
    plane, exposure = piece.patch.plane, piece.patch.exposure
    values = np.moveaxis(_shrunk(plane.values), 0, -1) * plane.gain + plane.offset
    if len(plane.values) == 3:
        shares = (values - exposure.low.min()) / max(np.ptp([exposure.low, exposure.high]), 1e-30)
    else:
        shares = ((values - exposure.low) / exposure.span).mean(axis=-1)
    return np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
