"""What the docks of one viewer share: the settings, inputs, classes and result of segmenting."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast
from weakref import WeakKeyDictionary, WeakSet

from napari.layers import Labels, Layer, Shapes
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.settings import load_settings
from napari_regularity.measurement.assessment import ZeroMeaning
from napari_regularity.methods.arguments import (
    make_settings,
    method_argument_names,
    settings_to_arguments,
)
from napari_regularity.methods.registry import DEFAULT_IN_DOCK, METHODS, SCRIBBLE_METHOD, Method
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import ADJUSTABLE, Classes
from napari_regularity.widgets.jobs.display import labels_layer
from napari_regularity.widgets.jobs.export import kept_code
from napari_regularity.widgets.jobs.request import Request, SavedClasses
from napari_regularity.widgets.jobs.segmentation import Outcome, segment_job
from napari_regularity.widgets.layers.annotations import has_scribbles, shape_labels
from napari_regularity.widgets.layers.outputs import follow_view
from napari_regularity.widgets.layers.world import place_scenes
from napari_regularity.widgets.model.arguments import (
    LINK_DEFAULTS,
    MethodChoice,
    link_arguments,
    link_values,
)
from napari_regularity.widgets.model.inputs import ImageInputs
from napari_regularity.widgets.model.result import ClassList, ResultModel
from napari_regularity.widgets.model.session import LiveSession, SettingValues

_OWN = {"live": False, "confidence": False, "truth_zero": "auto", **LINK_DEFAULTS}


class Workspace(LiveSession):
    labelled = Signal(Outcome)  # as soon as its labels are shown
    finished = Signal(Outcome)
    posted = Signal()  # `outcome` is another, or has other names, units or corrections

    def __init__(self, viewer: Viewer) -> None:
        usual = settings_to_arguments(Settings()) | {"method": DEFAULT_IN_DOCK, "scales": "auto"}
        super().__init__(viewer, SettingValues(usual | _OWN))
        self.kept: SavedClasses | None = None  # classes that label every image
        self.earlier: SavedClasses | None = None  # or that strokes add to
        self.classes = ClassList()
        self.choosing = MethodChoice(self.settings)
        self.result_model = ResultModel(self.inputs, self.classes)
        self.is_stale = False  # the strokes have changed since the latest result
        self.plotters: WeakSet[object] = WeakSet()  # the open docks that want each run's plots
        self._values: dict[str, SettingValues] = {}
        self._sessions: dict[str, LiveSession] = {}
        self.serve(self._segment)
        self.result_model.changed.connect(self.posted)
        self.inputs.known_classes = self._known_classes
        viewer.layers.events.inserted.connect(self._place_scenes, position="first")
        viewer.dims.events.ndisplay.connect(self._on_depth_toggled)
        place_scenes(viewer)

    @property
    def outcome(self) -> Outcome | None:
        """The latest segmentation."""
        return self.result_model.outcome

    def values_of(self, title: str) -> SettingValues:
        """The settings that are one dock's own."""
        return self._values.setdefault(title, SettingValues())

    def session_of(self, title: str) -> LiveSession:
        """For a dock that works on an image of its own choice."""
        if title not in self._sessions:
            self._sessions[title] = LiveSession(self.viewer, self.values_of(title))
        return self._sessions[title]

    def edit(self, name: str, value: object, *, is_tuning: bool = True) -> None:
        """Change one setting, or the scribbles, and drop what no longer goes with it."""
        is_input = name == "scribbles"
        is_new = value != (self.inputs.value_of(name) if is_input else self.settings[name])
        if is_new and name not in (*ADJUSTABLE, *_OWN):
            self.earlier = self._to_add_to() if is_input else None
            self.kept = None
        if is_new and name in ("n_classes", "scribbles", "calibrate"):
            self.settings.update({"thresholds": None})
            self.choosing.withdraw()
        if is_input:
            self.inputs.set(name, value)
            self._follow_strokes()
        elif is_new or name == "method":
            self.choosing.before_edit(name, value, is_tuning=is_tuning)
            self.settings.update({name: value})

    def pick(self, number: int) -> None:
        """Apply one of the ways to split that the latest choice offers."""
        self.choosing.pick(number)
        self.update_soon()

    @property
    def method(self) -> Method:
        """The one whose options apply."""
        method = METHODS[str(self.settings["method"])]
        return METHODS[SCRIBBLE_METHOD] if method.chooses and self.is_painted else method

    @property
    def is_painted(self) -> bool:
        """Whether a run would learn from strokes."""
        is_drawn = "scribbles" in self.inputs.drawn or self.earlier or self.painted_others()
        return bool(is_drawn) and self.kept is None

    def painted_others(self, method: str | None = None) -> list[ImageInputs]:
        """The other images whose strokes count for this one."""
        setup, declared = self.inputs.setup, METHODS[method or str(self.settings["method"])]
        if setup is None or self.kept or not (declared.chooses or declared.needs_strokes):
            return []
        others = (each for each in self.inputs.setups if each is not setup)
        painted = (each for each in others if has_scribbles(each.drawn.get("scribbles")))
        return [each for each in painted if each.has_channels_of(setup)]

    def settings_in_use(self, **changes: object) -> Settings:
        """Those that apply to the method."""
        values = {**self.settings, "method": self.method.name, **changes}
        values |= link_arguments(values, self.inputs.whole())
        names = method_argument_names(str(values["method"]))
        if self.is_painted or (values["thresholds"] and "thresholds" in names):
            names.remove("n_classes")
        return make_settings(**{name: values[name] for name in names})

    def _known_classes(self) -> dict[int, str]:
        """Labels without a name are free for named polygons, unless a brush has been used."""
        drawn = (setup.drawn.get("scribbles") for setup in self.inputs.setups)
        is_brushed = any(isinstance(layer, Labels) and has_scribbles(layer) for layer in drawn)
        return self.classes.all_names if is_brushed else self.classes.names

    def request(self, *, whole: bool = False) -> Request[Settings]:
        if isinstance(shapes := self.inputs.drawn.get("scribbles"), Shapes):
            if named := shape_labels(shapes, self._known_classes())[1]:
                self.result_model.claim_list()
            self.classes.update(named | self.classes.names)
        request = replace(
            self.request_for(settings := self.settings_in_use(), whole=whole),
            others=[self.inputs.request(settings, each) for each in self.painted_others()],
            kept=self.kept,
            earlier=self.earlier,
            zero=cast(ZeroMeaning, self.settings["truth_zero"]),
            confidence=bool(self.settings["confidence"]),
            is_drawn_on=has_scribbles(self.inputs.drawn.get("scribbles")),
            plots=bool(self.plotters),
        )
        if self.kept:  # the strokes stay with their image, and count again once the user paints
            drawn = {role: each for role, each in request.drawn.items() if role != "scribbles"}
            request = replace(request, drawn=drawn)
        return replace(request, naming=self.result_model.naming(request))

    def arguments(self) -> dict[str, object]:
        """The settings as arguments of `segment`, with the classes if they belong to them."""
        outcome, kept, settings = self.outcome, self.kept, self.settings_in_use()
        is_same = outcome and outcome.request.settings == settings
        if outcome and is_same and (kept is outcome.request.kept or not (kept or self.is_stale)):
            return outcome.arguments
        classes = {"classes": self.result_model.styled(kept.classes)} if kept else {}
        return settings_to_arguments(settings) | classes

    def load_settings(self, path: PathLike) -> None:
        code = f"classes = load_settings({str(Path(path).absolute())!r})['classes']"
        self.take_settings(load_settings(path), code)

    def take_settings(
        self, arguments: Mapping[str, object], code: str, *, keep: bool = True
    ) -> None:
        """Those of a file. Its classes, which `code` gives, are kept unless told otherwise."""
        arguments = dict(arguments)
        if isinstance(classes := arguments.pop("classes", None), Classes):
            arguments = settings_to_arguments(classes.fitted.settings_under(**arguments))
        whole, channel = self.inputs.whole(), arguments.get("channel")
        if isinstance(channel, int) and not (whole and channel < whole.n_used > 1):
            raise ValueError(f"The settings are for channel {channel}, which this image lacks.")
        usual = settings_to_arguments(Settings()) | {"scales": "auto"}
        arguments |= link_values(arguments, whole)
        self.choosing.reset(is_method_given=True)
        self.keep(
            SavedClasses(classes, code) if keep and isinstance(classes, Classes) else None,
            usual | arguments,
        )

    def keep(self, kept: SavedClasses | None, settings: Mapping[str, object] | None = None) -> None:
        """Label with these classes from now on, or learn anew for None."""
        self.kept, self.earlier = kept, None
        if kept is not None:
            (self.result_model.adopt if kept.strokes else self.result_model.lend_list)(kept.classes)
            self.choosing.withdraw()
        self.settings.update(settings or {})
        self._on_changed()

    def keep_latest(self) -> None:
        if self.outcome:
            self.keep(self._kept_from(self.outcome), self.outcome.arguments)

    def restore_defaults(self) -> None:
        self.choosing.reset(is_method_given=False)
        self.keep(None, self.settings.defaults | {"live": self.settings["live"]})

    @property
    def has_preview(self) -> bool:
        selection = self.outcome and self.outcome.request.selection
        return bool(selection and selection.is_view and selection.layer is self.inputs.image)

    def apply_preview(self) -> None:
        if not self.has_preview or (preview := self.outcome) is None:
            raise ValueError("Make a preview first: tick “Preview what I see” and click Segment.")
        kept = self._kept_from(preview)
        settings = replace(kept.classes.fitted.settings, given=frozenset())
        request = replace(self.request(whole=True), settings=settings, kept=kept)
        request = replace(
            request, others=(), earlier=None, naming=self.result_model.naming(request)
        )
        self.is_clicked, self.pipelines = True, self.pipelines.without(self.inputs.image)
        self._segment(clicked=True, request=request)

    def learn_from_strokes(self) -> None:
        """From here on. Trained classes that were kept are added to, and not discarded."""
        if self.kept is not None:  # the method came with the classes, and was nobody's choice
            self.choosing.is_method_given = False
        self.earlier, self.kept = self._to_add_to(), None
        self.choosing.lead_to_strokes()
        self._on_changed()

    def _kept_from(self, outcome: Outcome) -> SavedClasses:
        request = outcome.request
        code = kept_code(request, labels_layer(self.viewer, outcome))
        if request.kept or request.earlier or not request.is_painted:
            return SavedClasses(outcome.classes, code, request.kept.strokes if request.kept else ())
        strokes = [each.layers.get("scribbles") for each in (request, *request.others)]
        return SavedClasses(
            outcome.classes, code, tuple(each for each in strokes if each is not None)
        )

    def _to_add_to(self) -> SavedClasses | None:
        if (kept := self.kept) is None or not kept.classes.fitted.method.needs_strokes:
            return self.earlier
        at_hand = [setup.drawn.get("scribbles") for setup in self.inputs.setups]
        return None if kept.strokes and all(each in at_hand for each in kept.strokes) else kept

    def _follow_strokes(self) -> None:
        self.is_stale = True
        if not (self.is_painted or self.kept):
            self.choosing.leave_strokes()

    def _segment(self, *, clicked: bool, request: Request[Settings] | None = None) -> None:
        work = partial(segment_job, labels_first=not clicked)
        self.launch(request or self.request(), work, self._show)
        self.is_stale = True

    def _show(self, outcome: Outcome) -> None:
        outcome = self.result_model.show(outcome, insist=self.is_clicked)
        self.labelled.emit(outcome)
        if outcome.is_complete:
            self.is_stale = False
            if outcome.request.store:
                self.inputs.suggest_store()
            if self.choosing.is_choosing and outcome.request.kept is None:
                self.choosing.offer(outcome.result)
            self.finished.emit(outcome)

    def _on_changed(self) -> None:
        if not (self.kept or self.earlier):
            self.result_model.take_list_back()
        super()._on_changed()

    def _on_switched(self) -> None:
        is_other = self.outcome and self.inputs.image is not self.outcome.request.selection.layer
        if is_other and self.kept is None and not self.inputs.is_picked:
            self.settings.update({"thresholds": None})
        self.choosing.withdraw()
        if self.inputs.setup and not (self.is_painted or self.kept):
            self.choosing.leave_strokes()
        super()._on_switched()

    def _on_edited(self, layer: Layer) -> None:
        if layer is self.inputs.drawn.get("scribbles"):
            self.is_stale = True
            if self.kept:
                self.learn_from_strokes()
        super()._on_edited(layer)

    def _on_depth_toggled(self) -> None:
        follow_view(self.viewer)

    def _place_scenes(self, event: Event) -> None:
        place_scenes(self.viewer)


_workspaces: WeakKeyDictionary[Viewer, Workspace] = WeakKeyDictionary()


def get_workspace(viewer: Viewer) -> Workspace:
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace(viewer)
    return _workspaces[viewer]
