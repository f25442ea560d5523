"""What the docks of one viewer share: the settings, inputs, classes and result of segmenting."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.settings import load_settings
from napari_regularity.methods.arguments import arguments_of, names_used_by, settings_from
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import ADJUSTABLE
from napari_regularity.widgets.run import showing, snippet
from napari_regularity.widgets.run.outcome import Outcome, named, segmenting
from napari_regularity.widgets.run.request import Kept, Pipelines, Request
from napari_regularity.widgets.state.bench import Bench
from napari_regularity.widgets.state.values import Values


class Workspace(Bench):
    labelled = Signal(Outcome)  # as soon as its labels are shown
    finished = Signal(Outcome)
    posted = Signal()  # `outcome` is another, or has other names

    def __init__(self, viewer: Viewer) -> None:
        own = {"scales": "auto", "live": False, "confidence": False}
        super().__init__(viewer, Values(arguments_of(Settings()) | own))
        self.outcome: Outcome | None = None  # the latest segmentation
        self.kept: Kept | None = None
        self.names: dict[int, str] = {}  # that the user has given to labels
        self.plotters: WeakSet[object] = WeakSet()  # the open docks that want each run's plots
        self._display = showing.Display()
        self._values: dict[str, Values] = {}
        self._benches: dict[str, Bench] = {}
        self.serve(self._segment)
        viewer.layers.events.removed.connect(self._on_layer_removed)

    def values_of(self, title: str) -> Values:
        """The settings that are one dock's own."""
        return self._values.setdefault(title, Values())

    def bench_of(self, title: str) -> Bench:
        """For a dock that works on an image of its own choice."""
        if title not in self._benches:
            self._benches[title] = Bench(self.viewer, self.values_of(title))
        return self._benches[title]

    def edit(self, name: str, value: object) -> None:
        """Change one setting, or the scribbles, and drop what no longer goes with it."""
        is_input = name == "scribbles"
        if value == (self.inputs.value_of(name) if is_input else self.settings[name]):
            return
        if (is_input or name in arguments_of(Settings())) and name not in ADJUSTABLE:
            self.kept = None
        if name in ("n_classes", "scribbles", "calibrate"):
            self.settings.update({"thresholds": None})
        if is_input:
            self.inputs.set(name, value)
        else:
            self.settings.update({name: value})

    def settings_in_use(self, **changes: object) -> Settings:
        """Those that apply to the method."""
        values = {**self.settings, **changes}
        names = names_used_by(str(values["method"]))
        if "scribbles" in self.inputs.drawn or (values["thresholds"] and "thresholds" in names):
            names.remove("n_classes")
        return settings_from(**{name: values[name] for name in names})

    def request(self, *, whole: bool = False) -> Request[Settings]:
        request = self.request_for(self.settings_in_use(), whole=whole)
        confidence = bool(self.settings["confidence"])
        request = replace(request, confidence=confidence, plots=bool(self.plotters))
        return replace(request, kept=self.kept, names=dict(self.names))

    def arguments(self) -> dict[str, object]:
        """The settings as arguments of `segment`, with the classes if they belong to them."""
        outcome, kept, settings = self.outcome, self.kept, self.settings_in_use()
        if (
            outcome
            and outcome.request.settings == settings
            and kept in (None, outcome.request.kept)
        ):
            return outcome.arguments
        return arguments_of(settings) | (
            {"classes": named(kept.classes, self.names)} if kept else {}
        )

    def load_settings(self, path: PathLike) -> None:
        arguments = load_settings(path)
        if (classes := arguments.pop("classes", None)) is not None:
            arguments = arguments_of(classes._learned.settings_under(**arguments))
        whole, channel = self.inputs.whole(), arguments.get("channel")
        if channel is not None and not (whole and channel < whole.n_channels > 1):
            raise ValueError(f"The settings are for channel {channel}, which this image lacks.")
        code = f"classes = load_settings({str(Path(path).absolute())!r})['classes']"
        usual = {name: self.settings.defaults[name] for name in arguments_of(Settings())}
        self.names = {}
        self.keep(classes and Kept(classes, code), usual | arguments)

    def keep(self, kept: Kept | None, settings: Mapping[str, object] | None = None) -> None:
        """Label with these classes from now on, or learn anew for None."""
        self.kept = kept
        if kept is not None:
            self.inputs.set("scribbles", None)
        self.settings.update(settings or {})
        self._on_changed()

    def keep_latest(self) -> None:
        if self.outcome:
            self.keep(_kept_from(self.outcome), self.outcome.arguments)

    @property
    def has_preview(self) -> bool:
        selection = self.outcome and self.outcome.request.selection
        return bool(selection and selection.is_view and selection.layer is self.inputs.image)

    def apply_preview(self) -> None:
        if not self.has_preview or (preview := self.outcome) is None:
            raise ValueError("Make a preview first: tick “Preview what I see” and click Segment.")
        request = self.request(whole=True)
        request = replace(request, settings=preview.request.settings, kept=_kept_from(preview))
        self.is_clicked, self.pipelines = True, Pipelines()
        self._segment(clicked=True, request=request)

    def rename_class(self, label: int, name: str) -> None:
        """In the latest result, and in those to come."""
        if self.outcome and label in self.outcome.classes.names:
            self.names[label] = name
            outcome = replace(self.outcome, classes=self.outcome.classes.renamed({label: name}))
            showing.describe_labels(self.viewer, outcome)
            self._post(outcome)

    def _segment(self, *, clicked: bool, request: Request[Settings] | None = None) -> None:
        work = partial(segmenting, labels_first=not clicked)
        self.launch(request or self.request(), work, self._show)

    def _show(self, outcome: Outcome) -> None:
        outcome = self._display.show(self.viewer, outcome, insist=self.is_clicked)
        self.labelled.emit(outcome)
        if outcome.is_complete:
            if outcome.request.store:
                self.inputs.suggest_store()
            self._post(outcome)
            self.finished.emit(outcome)

    def _post(self, outcome: Outcome | None) -> None:
        self.outcome = outcome
        self.posted.emit()

    def _on_switched(self) -> None:
        is_other = self.outcome and self.inputs.image is not self.outcome.request.selection.layer
        if is_other and self.kept is None and not self.inputs.is_picked:
            self.names = {}
            self.settings.update({"thresholds": None})
        super()._on_switched()

    def _on_layer_removed(self, event: Event) -> None:
        if self.outcome and event.value in self.outcome.request.selection.layers:
            self._post(None)


def _kept_from(outcome: Outcome) -> Kept:
    return Kept(outcome.classes, snippet.statements(outcome.request) + "\nclasses = result.classes")


_workspaces: WeakKeyDictionary[Viewer, Workspace] = WeakKeyDictionary()


def workspace_of(viewer: Viewer) -> Workspace:
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace(viewer)
    return _workspaces[viewer]
