"""The latest result: its layers, its classes, and the corrections painted on it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from weakref import ref

from napari.layers import Labels, Layer, Shapes
from napari.utils.events import Event
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.legend import CLASS_COLORS
from napari_regularity.methods.settings import MAX_CLASSES, Settings
from napari_regularity.pipeline.classes import Classes
from napari_regularity.widgets.jobs.display import Display, describe_labels, labels_layer
from napari_regularity.widgets.jobs.request import Named, Naming, Request, styled
from napari_regularity.widgets.jobs.segmentation import Outcome, apply_corrections
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.annotations import has_scribbles, rename_shapes
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.outputs import colours_in, recolour
from napari_regularity.widgets.model.inputs import InputModel


class ClassList:
    changed = Signal()

    def __init__(self) -> None:
        self.labels = [1, 2]
        self.names: dict[int, str] = {}  # only those that were given
        self.colours: dict[int, str] = {}

    def name(self, label: int) -> str:
        return self.names.get(label, f"class {label}")

    def colour(self, label: int) -> str:
        return self.colours.get(label, CLASS_COLORS[(label - 1) % len(CLASS_COLORS)])

    @property
    def all_names(self) -> dict[int, str]:
        return {label: self.name(label) for label in self.labels}

    def add(self) -> int:
        if len(self.labels) >= MAX_CLASSES:
            raise ValueError(f"There can be at most {MAX_CLASSES} classes.")
        self.update(labels=[label := min(set(range(1, 256)) - set(self.labels))])
        return label

    def update(
        self,
        names: Mapping[int, str] | None = None,
        colours: Mapping[int, str] | None = None,
        labels: Iterable[int] = (),
    ) -> None:
        """Labels that are new join the list."""
        names, colours = self.names | dict(names or {}), self.colours | dict(colours or {})
        self.replace(names, colours, {*self.labels, *labels})

    def replace(
        self, names: Mapping[int, str], colours: Mapping[int, str], labels: Iterable[int] = (1, 2)
    ) -> None:
        before = self.labels, self.names, self.colours
        self.labels = sorted({*labels, *names, *colours})
        self.names = {n: name for n, name in names.items() if name not in ("", f"class {n}")}
        self.colours = dict(colours)
        if (self.labels, self.names, self.colours) != before:
            self.changed.emit()

    def remove(self, label: int) -> None:
        names, colours = (
            {n: v for n, v in d.items() if n != label} for d in (self.names, self.colours)
        )
        self.replace(names, colours, [n for n in self.labels if n != label])


class ResultModel:
    changed = Signal()

    def __init__(self, inputs: InputModel, classes: ClassList) -> None:
        self.outcome: Outcome | None = None
        self.correcting = Runner(QObject())
        self._inputs, self._classes, self._display = inputs, classes, Display()
        self._named: tuple[ref[Layer], object, Named] | None = None  # an image, and its window
        self._is_list_borrowed = False  # its names are those of a result that nobody painted
        self._is_adopting = False
        self._lent: tuple[dict[int, str], dict[int, str], list[int]] | None = None
        self._names = classes.all_names
        self._watch = LayerWatch(inputs.viewer, self._on_corrected)
        classes.changed.connect(self._on_classes_changed)
        inputs.viewer.layers.events.removed.connect(self._on_layer_removed)

    def naming(self, request: Request[Settings]) -> Naming:
        """Painted and kept classes go by their labels. Others go by where they lie."""
        classes, selection = self._classes, request.selection
        named, is_same_view = None, True
        if self._named and self._named[0]() is selection.layer:
            named, is_same_view = self._named[2], self._named[1] == selection.window
        if request.kept:
            return Naming(classes.names, classes.colours)
        if not request.is_painted:
            return Naming({}, {} if self._has_strokes else classes.colours, named, is_same_view)
        own = request.layers.get("scribbles")
        colours = colours_in(own, classes.labels) if isinstance(own, Labels) else {}
        listed = [] if self._is_list_borrowed else list(classes.names)
        earlier = named if self._is_list_borrowed and is_same_view else None
        return Naming(
            classes.names, colours | classes.colours, earlier, listed=listed, is_painted=True
        )

    def styled(self, classes: Classes) -> Classes:
        return styled(classes, self._classes.names, self._classes.colours)

    def _restyled(self, outcome: Outcome) -> Classes:
        naming, classes = outcome.request.naming, self._classes
        is_same = (
            naming.names == classes.names and naming.colours.items() >= classes.colours.items()
        )
        return outcome.classes if is_same else self.styled(outcome.classes)

    def adopt(self, classes: Classes) -> None:
        """Let the list to paint from be these classes."""
        self._is_adopting, self._is_list_borrowed = True, False
        try:
            own = {n: c for n, c in classes.colours.items() if c != ClassList().colour(n)}
            self._classes.replace(classes.names, own, classes.names)
        finally:
            self._is_adopting = False

    def lend_list(self, classes: Classes) -> None:
        """To kept classes that the strokes did not give. The strokes' own names come back later."""
        if self._has_strokes and self._lent is None:
            self._lent = self._classes.names, self._classes.colours, self._classes.labels
        self.adopt(classes)

    def take_list_back(self) -> None:
        if (lent := self._lent) is not None:
            self._lent, self._is_adopting = None, True
            try:
                self._classes.replace(*lent)
            finally:
                self._is_adopting = False

    def claim_list(self) -> None:
        """The user paints from the list, so its names are by label from now on."""
        self._is_list_borrowed = False

    def show(self, outcome: Outcome, *, insist: bool) -> Outcome:
        viewer, request = self._inputs.viewer, outcome.request
        self._watch.watch([])
        self.correcting.cancel()
        if request.is_painted and request.naming.earlier is None:  # it may be renamed meanwhile
            outcome = replace(outcome, classes=self._restyled(outcome))
        outcome = self._display.show(viewer, outcome, insist=insist)
        if outcome.is_complete:
            self.outcome = None
            if request.is_painted and self._is_list_borrowed:
                self.adopt(outcome.classes)
            elif request.is_painted:
                self._classes.update(labels=outcome.classes.names)
            elif self._is_list_borrowed and not request.kept:
                self.adopt(outcome.classes)
                self._is_list_borrowed = True
            self._post(outcome)
            self._watch.watch([labels_layer(viewer, outcome)])
        return outcome

    def rename(self, label: int, name: str) -> None:
        """A class of the result, and so of those to come."""
        if (outcome := self.outcome) is None:
            return
        if self._follows_list(outcome) or not (
            self._has_strokes or "scribbles" in self._inputs.drawn
        ):
            self._classes.update({label: name})
        if (outcome := self.outcome) and outcome.classes.names.get(label, name) != name:
            self._describe(replace(outcome, classes=outcome.classes.renamed({label: name})))

    def up_to_date(self) -> Outcome | None:
        """With every correction, also one that a script has made without an event."""
        if self.outcome and (layer := labels_layer(self._inputs.viewer, self.outcome)):
            self.correcting.forget_later()
            if (outcome := apply_corrections(self.outcome, layer.data)) is not self.outcome:
                self._describe(outcome)
        return self.outcome

    def refresh(self) -> None:
        """After the image has got another pixel size."""
        if self.outcome:
            self._describe(self.outcome)

    @property
    def _has_strokes(self) -> bool:
        return any(has_scribbles(setup.drawn.get("scribbles")) for setup in self._inputs.setups)

    def _follows_list(self, outcome: Outcome) -> bool:
        return outcome.request.is_painted or outcome.request.kept is not None

    def _on_classes_changed(self) -> None:
        classes, outcome = self._classes, self.outcome
        before, self._names = self._names, classes.all_names
        for setup in self._inputs.setups:
            if isinstance(layer := setup.drawn.get("scribbles"), Labels):
                recolour(layer, classes.colours)
            elif isinstance(layer, Shapes) and not self._is_adopting:
                changes = ((before.get(n, name), name) for n, name in self._names.items())
                rename_shapes(layer, {old: name for old, name in changes if old != name})
        if outcome is None or self._is_adopting:
            return
        is_free = not (self._has_strokes or "scribbles" in self._inputs.drawn)
        if self._follows_list(outcome) or is_free:
            self._is_list_borrowed = not self._follows_list(outcome)
            # A result that nobody painted takes only the names that have just been changed.
            is_all = self._follows_list(outcome)
            names = {
                n: v
                for n, v in classes.all_names.items()
                if is_all or v != before.get(n, f"class {n}")
            }
            found = styled(outcome.classes, names, classes.colours)
            naming = replace(outcome.request.naming, names=dict(classes.names))
            request = replace(outcome.request, naming=naming)
            self._describe(replace(outcome, classes=found, request=request))

    def _describe(self, outcome: Outcome) -> None:
        outcome.result.classes = outcome.classes
        describe_labels(self._inputs.viewer, outcome)
        self._post(outcome)

    def _post(self, outcome: Outcome | None) -> None:
        self.outcome = outcome
        if outcome and (named := Named.of(outcome.result, outcome.classes)):
            selection, before = outcome.request.selection, self._named
            # A run that has lost a named texture must not make the next forget where it lay.
            is_same = before and before[0]() is selection.layer and before[1] == selection.window
            if not (
                before and is_same and set(named.names.values()) < set(before[2].names.values())
            ):
                self._named = ref(selection.layer), selection.window, named
        self.changed.emit()

    def _on_corrected(self, layer: Layer) -> None:
        self.correcting.later(self.up_to_date, 100)

    def _on_layer_removed(self, event: Event) -> None:
        if self.outcome and event.value in self.outcome.request.selection.layers:
            self._watch.watch([])
            self._post(None)
