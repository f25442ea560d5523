"""What the docks of one viewer share: the settings, inputs, classes and result of segmenting."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import cast
from weakref import WeakKeyDictionary

from napari.layers import Labels, Layer, Shapes
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.legend import Legend
from napari_regularity.measurement.assessment import ZeroMeaning
from napari_regularity.methods.arguments import (
    make_settings,
    method_argument_names,
    settings_to_arguments,
)
from napari_regularity.methods.registry import METHODS, SCRIBBLE_METHOD, Method
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import ADJUSTABLE, Classes
from napari_regularity.widgets.jobs.compare import Variant, compare_methods, compare_smoothness
from napari_regularity.widgets.jobs.display import labels_layer
from napari_regularity.widgets.jobs.request import Learning, Mode, Request
from napari_regularity.widgets.jobs.segmentation import (
    Outcome,
    revisit_job,
    segment_job,
    with_legend,
)
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.annotations import has_scribbles, shape_labels
from napari_regularity.widgets.layers.composite import composite_layer
from napari_regularity.widgets.layers.outputs import colours_in, follow_view
from napari_regularity.widgets.layers.world import place_scenes
from napari_regularity.widgets.model.arguments import (
    LINK_DEFAULTS,
    MethodChoice,
    link_arguments,
    link_values,
)
from napari_regularity.widgets.model.inputs import ImageInputs, InputModel
from napari_regularity.widgets.model.result import Brush, ResultModel
from napari_regularity.widgets.model.session import LiveSession, SettingValues

# Settings of the dock that are no arguments of `segment`.
_DOCK_SETTINGS = {
    "live": False,
    "confidence": False,
    "probabilities": False,
    "truth_zero": "auto",
    **LINK_DEFAULTS,
}

_workspaces: "WeakKeyDictionary[Viewer, Workspace]" = WeakKeyDictionary()


def get_workspace(viewer: Viewer) -> "Workspace":
    """Return the one workspace of a viewer."""
    if viewer not in _workspaces:
        _workspaces[viewer] = Workspace(viewer)
    return _workspaces[viewer]


class Workspace:
    """Turns the state of the controls into requests, and their outcomes into the result."""

    labelled = Signal(Outcome)  # as soon as its labels are shown
    finished = Signal(Outcome)
    compared = Signal()

    def __init__(self, viewer: Viewer) -> None:
        usual = settings_to_arguments(Settings())
        self.inputs, self.settings = InputModel(viewer), SettingValues(usual | _DOCK_SETTINGS)
        self.learning = Learning()
        self.previous: Classes | None = None  # those that the next scribbles correct
        self.brush = Brush(self.inputs)
        self.method_choice = MethodChoice(self.settings)
        self.result_model = ResultModel(self.inputs)
        self.is_stale = False  # what there is to learn from has changed since the latest result
        self._finished_keys: list[
            object
        ] = []  # of the model, if the result is a map that is to stay
        self._tidying = Runner(QObject())
        self._dock_values: dict[str, SettingValues] = {}
        self._dock_inputs: dict[str, InputModel] = {}
        self.inputs.known_classes = self.brush.reserved_names
        self.inputs.switched.connect(self._on_switched)
        self.inputs.edited.connect(self._on_edited)
        self.brush.changed.connect(self._on_brush_changed)
        # Made last, so that it hears of a change only when this workspace has taken it in.
        self.session = LiveSession(self.inputs, self.settings, self._segment)
        viewer.layers.events.inserted.connect(self._place_scenes, position="first")
        viewer.layers.events.removed.connect(self._on_layer_removed)
        viewer.dims.events.ndisplay.connect(self._on_depth_toggled)
        place_scenes(viewer)

    @property
    def viewer(self) -> Viewer:
        """The viewer that owns this workspace."""
        return self.inputs.viewer

    @property
    def outcome(self) -> Outcome | None:
        """The latest segmentation."""
        return self.result_model.outcome

    def values_of(self, title: str) -> SettingValues:
        """Return the settings that are one dock's own."""
        return self._dock_values.setdefault(title, SettingValues())

    def inputs_of(self, title: str) -> InputModel:
        """Return the inputs of a dock that works on an image of its own choice."""
        if title not in self._dock_inputs:
            self._dock_inputs[title] = InputModel(self.viewer)
        return self._dock_inputs[title]

    def edit(self, name: str, value: object) -> None:
        """Change one setting, or the scribbles, and drop what no longer goes with it."""
        is_input = name == "scribbles"
        is_new = value != (self.inputs.value_of(name) if is_input else self.settings[name])
        if is_new and is_input:
            self._learn_from_scribbles()
        elif is_new and name not in (*ADJUSTABLE, *_DOCK_SETTINGS):
            self.learning = Learning()
        if is_new and name in ("n_classes", "scribbles", "calibrate", "correct"):
            self.settings.update({"thresholds": None})
            self.method_choice.withdraw()
        if is_input:
            self.inputs.set(name, value)
            self.is_stale = True
            self._leave_scribbles_if_none()
        elif is_new or name == "method":
            self.method_choice.before_edit(name, value)
            self.settings.update({name: value})

    def pick(self, number: int) -> None:
        """Apply one of the ways to split that are on offer."""
        if self.method_choice.splits[number].arguments["method"] != self.method.name:
            self.learning = Learning()
        self.method_choice.pick(number)
        self.session.update_soon()

    def compare(self, what: str) -> None:
        """Offer pictures of the "paper"'s methods, of "all" methods, or of the "smoothness"."""
        if self.inputs.is_too_large:
            raise ValueError(
                "This image is too large to compare whole. Tick “Preview what I see”, under More "
                "settings."
            )
        request = self.request()
        if what == "smoothness":
            self.session.launch(request, compare_smoothness, partial(self._offer_variants, None))
            return
        request = replace(request, learning=Learning())
        if not request.has_scribbles:
            request = request.without_scribbles()
        methods = [
            name
            for name, method in METHODS.items()
            if (method.by_h_alone if what == "paper" else not method.chooses)
            and (request.is_painted or not method.needs_strokes)
        ]
        settings = [
            self.settings_in_use(method=n, smoothness=None, thresholds=None) for n in methods
        ]
        show = partial(self._offer_variants, methods)
        self.session.launch(request, partial(compare_methods, settings), show)

    def _offer_variants(self, methods: list[str] | None, variants: list[Variant]) -> None:
        current: int | None = len(variants) // 2
        if methods is not None:
            current = methods.index(self.method.name) if self.method.name in methods else None
        self.method_choice.offer_variants(variants, current if self.outcome else None)
        self.compared.emit()

    @property
    def method(self) -> Method:
        """The method whose options apply."""
        method = METHODS[str(self.settings["method"])]
        return METHODS[SCRIBBLE_METHOD] if method.chooses and self.is_painted else method

    @property
    def is_painted(self) -> bool:
        """Whether a run would learn from scribbles."""
        if self.learning.mode is Mode.LEARN:
            return bool("scribbles" in self.inputs.annotations or self._painted_others())
        return self.learning.mode is Mode.EXTEND

    def settings_in_use(self, **changes: object) -> Settings:
        """Return the settings that apply to the method, with any `changes`."""
        values = {**self.settings, "method": self.method.name, **changes}
        values |= link_arguments(values, self.inputs.whole())
        names = method_argument_names(str(values["method"]))
        if self.is_painted or (values["thresholds"] and "thresholds" in names):
            names.remove("n_classes")
        return make_settings(**{name: values[name] for name in names})

    def request(self, *, whole: bool = False) -> Request[Settings]:
        """Return all that a run needs now: for the preview if it is ticked, unless `whole`."""
        return self._request(partial(self.session.request_for, whole=whole))

    def _request(self, for_image: Callable[[Settings], Request[Settings]]) -> Request[Settings]:
        scribbles = self.inputs.annotations.get("scribbles")
        if isinstance(scribbles, Shapes):
            _, names = shape_labels(scribbles, self.brush.reserved_names())
            self.brush.update(Legend(names).updated(self.brush.legend.custom_names))
        request = for_image(settings := self.settings_in_use())
        request = replace(
            request,
            whole=self.inputs.request(settings) if request.selection.is_view else None,
            others=[self.inputs.request(settings, each) for each in self._painted_others()],
            learning=self.learning,
            previous=self.previous,
            zero=cast(ZeroMeaning, self.settings["truth_zero"]),
            confidence=bool(self.settings["confidence"]),
            probabilities=bool(self.settings["probabilities"]),
            has_scribbles=has_scribbles(scribbles),
        )
        # The scribbles stay with their image, and count again once the user paints.
        return request.without_scribbles() if self.learning.ignores_strokes else request

    def arguments(self) -> dict[str, object]:
        """Return the settings as arguments of `segment`, with the classes that belong to them."""
        outcome, settings = self.outcome, self.settings_in_use()
        if outcome and outcome.request.settings == settings and not self.is_stale:
            return outcome.arguments
        classes = {"classes": self.learning.applied} if self.learning.applied else {}
        return settings_to_arguments(settings) | classes

    def take_settings(self, arguments: Mapping[str, object], *, keep: bool = True) -> None:
        """Set the controls to a file's arguments. With `keep`, its classes label every image."""
        arguments, learning = dict(arguments), Learning()
        if isinstance(classes := arguments.pop("classes", None), Classes):
            arguments = settings_to_arguments(classes.fitted.settings_under(**arguments))
            learning = Learning(Mode.APPLY, classes) if keep else learning
        whole, channel = self.inputs.whole(), arguments.get("channel")
        if isinstance(channel, int) and not (whole and channel < whole.n_used > 1):
            raise ValueError(f"The settings are for channel {channel}, which this image lacks.")
        usual = settings_to_arguments(Settings())
        self.method_choice.reset(is_method_given=True)
        self.set_learning(learning, usual | arguments | link_values(arguments, whole))

    def set_learning(
        self, learning: Learning, settings: Mapping[str, object] | None = None
    ) -> None:
        """Say where the classes come from from now on, and set the settings that go with them."""
        self.learning, self.is_stale = learning, True
        if learning.applied:
            self.method_choice.withdraw()
        self.settings.update(settings or {})
        self.session.notify()

    def keep_latest(self) -> None:
        """Label every image with the classes of the latest result."""
        if self.outcome:
            self.set_learning(_applying(self.outcome), self.outcome.arguments)
            if self._finished_keys and self.outcome.request.selection.layer is self.inputs.image:
                self._finished_keys.append(self._request(self.inputs.request).model_key())

    def restore_defaults(self) -> None:
        """Reset every setting but Live, and learn anew."""
        self.method_choice.reset(is_method_given=False)
        self.set_learning(Learning(), self.settings.defaults | {"live": self.settings["live"]})

    @property
    def can_apply(self) -> bool:
        """Whether there are strokes, kept classes or a preview by which to label all the image."""
        if self.is_painted or self.learning.applied:
            return True
        selection = self.outcome and self.outcome.request.selection
        return bool(selection and selection.is_view and selection.layer is self.inputs.image)

    def apply_preview(self) -> None:
        """Label the whole image: from all strokes, or else with the classes of the preview."""
        if not self.can_apply:
            raise ValueError("Make a preview first: click Preview.")
        request = self.request(whole=True)
        if not request.has_one_model and (preview := self.outcome):
            settings = replace(preview.classes.fitted.settings, given=frozenset())
            request = replace(request, settings=settings, learning=_applying(preview))
        self.session.run(partial(self._segment, request))

    def start_painting(self) -> None:
        """Learn from scribbles from here on. The brush starts with the classes that are listed."""
        if not self.inputs.has_scribbles():
            self.brush.update(self.legend)
        if self.learning.applied:  # the method came with the classes, and was nobody's choice
            self.method_choice.is_method_given = False
        self._learn_from_scribbles()
        self.method_choice.lead_to_scribbles()
        self.session.notify()

    @property
    def legend(self) -> Legend:
        """The classes to list: those of the brush, unless the user is looking at others."""
        classes = self._listed_classes()
        return classes.fitted.legend.for_labels(classes.names) if classes else self.brush.legend

    def edit_legend(self, change: Legend) -> None:
        """Rename or recolour the classes that are listed. A new label joins the brush's."""
        classes = self._listed_classes()
        if classes and set(change.labels) <= classes.names.keys():
            self._edit_unpainted(lambda legend: legend.updated(change.names, change.colours))
        else:
            self.brush.update(self.legend)
            self.brush.set_legend(self.brush.legend.updated(change.names, change.colours))

    def edit_result_legend(self, change: Legend) -> None:
        """Rename or recolour classes of the result, and so of the results to come."""
        if self.outcome and self.outcome.request.follows_brush:
            self.brush.set_legend(self.brush.legend.updated(change.names, change.colours))
        else:
            self._edit_unpainted(lambda legend: legend.updated(change.names, change.colours))

    def toggle_ignored(self, label: int) -> None:
        """Leave a listed class out of shares and accuracy, or let it count again."""
        ignored = self.legend.ignored ^ {label}
        if ignored.issuperset(self.legend.labels):
            raise ValueError("At least one class must not be ignored.")
        if self._listed_classes():
            self._edit_unpainted(lambda legend: replace(legend, ignored=ignored))
        else:
            self.brush.set_legend(replace(self.brush.legend, ignored=ignored))

    def _listed_classes(self) -> Classes | None:
        """Return the classes that are listed in the place of the brush's, if there are such."""
        if self.learning.applied:
            return None if self.learning.follows_brush else self.learning.applied
        is_in_use = self.is_painted or self.inputs.scribble_layers()
        if self.outcome is None or is_in_use or self.brush.legend.has_own_names:
            return None
        return None if self.outcome.request.follows_brush else self.outcome.classes

    def _edit_unpainted(self, edit: Callable[[Legend], Legend]) -> None:
        if (classes := self.learning.applied) and not self.learning.follows_brush:
            legend = edit(classes.fitted.legend)
            self.learning = replace(self.learning, saved=with_legend(classes, legend))
            self.session.changed.emit()
        if self.outcome and not self.outcome.request.follows_brush:
            self.result_model.set_legend(edit(self.outcome.legend))

    def _painted_others(self) -> list[ImageInputs]:
        """Return the other images whose scribbles count for this one."""
        current, method = self.inputs.current, METHODS[str(self.settings["method"])]
        if current is None or self.learning.applied or not (method.chooses or method.needs_strokes):
            return []
        others = (each for each in self.inputs.known if each is not current)
        painted = (each for each in others if has_scribbles(each.annotations.get("scribbles")))
        return [each for each in painted if each.has_channels_of(current)]

    def _learn_from_scribbles(self) -> None:
        """Extend applied classes if they are trained ones, or else learn anew."""
        if (classes := self.learning.applied) is None:
            return
        scribbles = self.learning.scribbles
        is_at_hand = scribbles and set(scribbles) <= set(self.inputs.scribble_layers())
        if classes.fitted.method.needs_strokes and not is_at_hand:
            self.learning = Learning(Mode.EXTEND, classes)
            self.brush.update(classes.fitted.legend.for_labels(classes.names))
        else:
            self.learning = Learning()

    def _leave_scribbles_if_none(self) -> None:
        if not (self.is_painted or self.learning.applied):
            self.method_choice.leave_scribbles()

    def _brush_legend(self, request: Request[Settings]) -> Legend:
        """Return the brush's legend, with the colours that the user has given the layer itself."""
        legend, layer = self.brush.legend, request.layers.get("scribbles")
        colours = colours_in(layer, legend.labels) if isinstance(layer, Labels) else {}
        return legend.updated(colours=colours | dict(legend.colours))

    def _revisit_finished(self) -> bool:
        """Keep a map of the whole image as the result, if its model is still the one asked for."""
        if not self._finished_keys:
            return False
        now = self._request(self.inputs.request)
        if self.session.is_clicked and not (self.inputs.preview and now.has_one_model):
            return False
        outcome = self.result_model.up_to_date() if now.model_key() in self._finished_keys else None
        if outcome is None or labels_layer(self.viewer, outcome) is None:
            return False
        then = outcome.request
        request = replace(
            now, settings=then.settings, learning=then.learning, store=then.store, grid=then.grid
        )
        self.session.launch(request, partial(revisit_job, outcome), self._show_revisited)
        return True

    def _show_revisited(self, outcome: Outcome) -> None:
        self.is_stale = False
        self.finished.emit(self.result_model.revisit(outcome))

    def _segment(self, request: Request[Settings] | None = None) -> None:
        if request is None and self._revisit_finished():
            return
        request, keys = request or self.request(), []
        if not request.selection.is_view and (self.inputs.preview or request.selection.is_large):
            keys.append(self._request(self.inputs.request).model_key())
        regions = self.result_model.named_regions(request.selection.layer)
        if request.follows_brush:
            legend = self._brush_legend(request)
            regions = None if legend.has_own_names else regions
        elif classes := request.learning.applied:
            legend, regions = classes.fitted.legend, None
        else:
            legend = Legend(
                colours={} if self.inputs.has_scribbles() else self.brush.legend.colours
            )
        labels_first = not self.session.is_clicked
        work = partial(segment_job, legend=legend, regions=regions, labels_first=labels_first)
        self.session.launch(request, work, partial(self._show, regions is not None, keys))
        self.is_stale = True

    def _show(self, inherits_names: bool, keys: list[object], outcome: Outcome) -> None:
        self._finished_keys = keys if outcome.is_complete else []
        if outcome.classes.fitted.history:
            self.previous = outcome.classes
        if outcome.request.follows_brush:  # the user may have renamed a class during the run
            legend = outcome.classes.fitted.legend
            inherited = replace(legend, colours={}) if inherits_names else Legend()
            self.brush.update(inherited.for_labels(outcome.classes.names))
            outcome = outcome.with_legend(self._brush_legend(outcome.request))
        outcome = self.result_model.show(outcome, insist=self.session.is_clicked)
        self.labelled.emit(outcome)
        if outcome.is_complete:
            self.is_stale = False
            if outcome.request.store:
                self.inputs.suggest_store()
            if self.method_choice.is_choosing and not outcome.request.learning.applied:
                self.method_choice.offer(outcome.result)
            self.finished.emit(outcome)

    def _on_brush_changed(self) -> None:
        if (classes := self.learning.applied) and self.learning.follows_brush:
            self.learning = replace(self.learning, saved=with_legend(classes, self.brush.legend))
        if self.outcome and self.outcome.request.follows_brush:
            self.result_model.set_legend(self._brush_legend(self.outcome.request))

    def _on_switched(self) -> None:
        is_other = self.outcome and self.inputs.image is not self.outcome.request.selection.layer
        if is_other and not (self.learning.applied or self.inputs.is_picked):
            self.settings.update({"thresholds": None})
        self.method_choice.withdraw()
        if self.inputs.current:
            self._leave_scribbles_if_none()

    def _on_edited(self, layer: Layer) -> None:
        if self.outcome and layer in self.outcome.request.selection.layers:
            self._finished_keys = []
        if layer is self.inputs.annotations.get("scribbles"):
            self.is_stale = True
            if self.learning.ignores_strokes:
                self.start_painting()

    def _on_layer_removed(self, event: Event) -> None:
        if (layer := composite_layer(self.viewer, event.value)) is not None:
            # Not now: napari may be going through a list of layers to remove that has this one.
            self._tidying.later(
                lambda: layer in self.viewer.layers and self.viewer.layers.remove(layer)
            )

    def _on_depth_toggled(self) -> None:
        follow_view(self.viewer)

    def _place_scenes(self, event: Event) -> None:
        place_scenes(self.viewer)


def _applying(outcome: Outcome) -> Learning:
    """Return the way to label other pixels with the classes of an outcome."""
    request = outcome.request
    scribbles = request.learning.scribbles
    if request.is_painted and request.learning.mode is Mode.LEARN:
        layers = (each.layers.get("scribbles") for each in (request, *request.others))
        scribbles = tuple(layer for layer in layers if layer is not None)
    return Learning(Mode.APPLY, outcome.classes, scribbles, request.learning.keeps_strokes)
