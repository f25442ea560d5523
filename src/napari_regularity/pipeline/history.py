"""The order in which scribbles were painted, and the models that were learned along the way.

Each change of the scribbles is a step, whose model corrects that of the step before. A model thus
depends on the scribbles and on their order. When paint is erased, the steps from that paint on are
learned again without it, so that nothing remains of it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_regularity.methods.trained.examples import LabelledModel, Runs
from napari_regularity.progress import stage

_MAX_UNDO = 100  # as many as napari keeps for a layer
_MAX_MODELS = 64  # of the latest steps; that of the first is kept too
_MAX_REPLAYS = 8  # more steps are learned again in this many groups
_OVERPAINTED = 0.2  # of a stroke; less is a neighbour's brush that grazed it

# The checksum of an image, then the index of a plane, then the first row and column of a block.
PlaceKey = tuple[int, ...]
Scribbles = Mapping[PlaceKey, Runs]
# It takes the scribbles, those of the step before, and that step's model. It returns None if the
# scribbles are too few to learn from.
FitStep = Callable[[Scribbles, Scribbles, LabelledModel | None], LabelledModel | None]


@dataclass(frozen=True, eq=False)
class History:
    """Scribbles, the step at which each of their pixels was painted, and the steps' models."""

    scribbles: Scribbles = field(default_factory=dict)
    steps: Mapping[PlaceKey, Runs] = field(default_factory=dict)  # from 1; 0 without paint
    models: Mapping[int, LabelledModel] = field(default_factory=dict)  # of some steps, and the last
    context: Mapping[str, int] = field(default_factory=dict)  # checksums of all else that counts
    undo: tuple["History", ...] = ()  # earlier states, the latest last

    @property
    def model(self) -> LabelledModel:
        """The model of all the scribbles."""
        return self.models[max(self.models)]

    def updated(self, scribbles: Scribbles, context: Mapping[str, int], fit: FitStep) -> "History":
        """Return the history that leads on to these scribbles, fitting no more than it must."""
        if any(self.context.get(name, value) != value for name, value in context.items()):
            return History(self.scribbles, self.steps).updated(scribbles, context, fit)
        if self.models and not self.scribbles:  # a model that was stored without its history
            steps = {key: Runs.encode(runs.decode() > 0) for key, runs in scribbles.items()}
            return History(scribbles, steps, self.models, context)
        context = {**self.context, **context}
        states = (*self.undo, replace(self, undo=())) if self.models else ()
        for n in reversed(range(len(states))):
            if states[n].scribbles == scribbles:
                return replace(states[n], undo=(*states[:n], *states[n + 1 :]))

        step = 1 + max((runs.largest for runs in self.steps.values()), default=0)
        steps, first_changed = {}, step
        for key in {*self.scribbles, *scribbles}:
            found, erased = self._compare(key, scribbles.get(key), step)
            steps |= {key: found} if found else {}
            first_changed = min(first_changed, erased)
        models = {n: model for n, model in self.models.items() if n < first_changed}
        return History(scribbles, steps, models, context, states[-_MAX_UNDO:])._replay(self, fit)

    def __reduce__(self) -> tuple[type["History"], tuple[object, ...]]:
        """Pickle only the last model, since classes are sent along with every tile."""
        models = {step: self.models[step] for step in sorted(self.models)[-1:]}
        return History, (self.scribbles, self.steps, models, self.context)

    def to_record(self) -> dict[str, Any]:
        """Return all but the models as plain values, for JSON."""
        places = [
            {"key": list(key), "labels": runs.to_lists(), "steps": self.steps[key].to_lists()}
            for key, runs in sorted(self.scribbles.items())
        ]
        return {"places": places, "context": dict(self.context)}

    @classmethod
    def from_record(cls, record: Any, model: LabelledModel) -> "History":
        """Rebuild the history whose last model is `model`."""
        try:
            places = {tuple(map(int, place["key"])): place for place in record["places"]}
            scribbles = {key: Runs.from_lists(place["labels"]) for key, place in places.items()}
            steps = {key: Runs.from_lists(place["steps"]) for key, place in places.items()}
            context = {str(name): int(value) for name, value in record["context"].items()}
            if any(scribbles[key].shape != steps[key].shape for key in places):
                raise ValueError("the shapes differ")
            last = max(runs.largest for runs in steps.values())
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise ValueError(f"The order of the strokes is damaged ({error}).") from None
        return cls(scribbles, steps, {last: model}, context)

    def _compare(self, key: PlaceKey, runs: Runs | None, step: int) -> tuple[Runs | None, int]:
        """Return a place's steps with its new paint at `step`, and the first that lost paint."""
        before = self.scribbles.get(key)
        if runs == before:
            return self.steps[key], step
        # Stored runs are decoded only in the shape of real scribbles, whatever they claim.
        if before is None or runs is None or runs.shape != before.shape:
            fresh = runs and Runs.encode((runs.decode() > 0) * np.uint32(step))
            return fresh, self.steps[key].distinct[0] if before else step
        old, new, steps = before.decode(), runs.decode(), self.steps[key].decode()
        changed = old != new
        lost = changed & (old > 0)
        first = int(steps[lost & ~_grazed(old, new)].min(initial=step)) if lost.any() else step
        steps = steps.astype(np.min_scalar_type(step))
        steps[changed] = (new[changed] > 0) * step
        return Runs.encode(steps), first

    def _replay(self, previous: "History", fit: FitStep) -> "History":
        """Fit the steps after the last that has a model."""
        models, start = dict(self.models), max(self.models, default=0)
        used = sorted({step for runs in self.steps.values() for step in runs.distinct})
        pending = [step for step in used if step > start]
        # The first strokes stay a step of their own, since corrections are learned otherwise.
        first, pending = ([], pending) if models else (pending[:1], pending[1:])
        groups = np.array_split(pending, min(len(pending), _MAX_REPLAYS)) if pending else []
        ends = [*first, *(int(group[-1]) for group in groups)]
        before, model = previous._until(start), models.get(start)
        for n, step in enumerate(ends):
            scribbles = self._until(step)
            with stage(n / len(ends), (n + 1) / len(ends)):
                if fitted := fit(scribbles, before, model):
                    before, model, models[step] = scribbles, fitted, fitted
        kept = sorted(models)
        return replace(self, models={n: models[n] for n in kept[:1] + kept[-_MAX_MODELS:]})

    def _until(self, step: int) -> Scribbles:
        """Return the scribbles as they were at a step."""
        scribbles = {}
        for key, runs in self.scribbles.items():
            steps = self.steps[key]
            if steps.largest <= step:
                scribbles[key] = runs
            elif steps.distinct[0] <= step:
                scribbles[key] = Runs.encode(runs.decode() * (steps.decode() <= step))
        return scribbles


def _grazed(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Mask the pixels that were painted over, in strokes that keep nearly all their paint."""
    covered = (old != new) & (old > 0) & (new > 0)
    for label in np.unique(old[covered]):
        strokes = ndimage.label(old == label, np.ones((3, 3)))[0]
        inside = strokes > 0
        lost = np.bincount(strokes[inside], covered[inside])
        covered &= ~(lost > _OVERPAINTED * np.bincount(strokes[inside]))[strokes]
    return covered
