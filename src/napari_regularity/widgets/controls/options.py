"""A control for each option of `segment`, with its label and a tooltip in plain words."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pywt
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, FloatSpinBox, LineEdit, SpinBox

from napari_regularity.estimation.parameters import LARGEST_GAMMA, QUANTITIES, WEIGHTINGS
from napari_regularity.methods.arguments import settings_to_arguments
from napari_regularity.methods.options import Option
from napari_regularity.methods.registry import METHODS, all_options
from napari_regularity.methods.settings import Settings
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.values import (
    Choice,
    ClassCount,
    Composite,
    Control,
    Number,
    NumberText,
    ScaleRange,
    Smoothness,
    check_box,
)
from napari_regularity.widgets.model.arguments import (
    axes_to_link,
    is_linked,
    link_choices,
    plane_step,
)
from napari_regularity.widgets.model.inputs import InputModel

# In the order of the list. The third is the first of the paper's four.
_METHOD_TITLES = {
    "auto": "automatic",
    "trained": "from your strokes",
    "tv": "by roughness",
    "smooth": "by roughness, blurred (smooth)",
    "tvw": "by roughness, weighted (tvw)",
    "potts": "by roughness, direct (potts)",
}


def estimation_controls() -> list[Control]:
    """Return a control for each setting of the wavelet analysis."""
    wavelets = [name for name in pywt.wavelist(kind="discrete") if name != "dmey"]
    return [
        ScaleRange(
            name="scales",
            tooltip="The finest and the coarsest detail to look at: scale j is about 2, 4, 8, 16… "
            "pixels wide for j = 1, 2, 3, 4…. Choose a range where the log-log plot is straight.",
        ),
        _listed(
            "wavelet",
            dict(zip(wavelets, wavelets, strict=True)),
            "The filter that picks out detail. db2 suits most images. Longer ones (db3, db4) can "
            "measure smoother textures, but blur the borders more.",
        ),
        Number(
            name="gamma",
            most=LARGEST_GAMMA,
            step=0.25,
            tooltip="Keeps the measure valid on very rough or noisy images. Rarely needs changing.",
        ),
        _listed(
            "weighting",
            dict(zip(WEIGHTINGS, WEIGHTINGS, strict=True)),
            "count trusts fine scales more, since they hold more samples. equal trusts all alike, "
            "and is noisier.",
        ),
        _listed(
            "quantity",
            dict(zip(QUANTITIES, QUANTITIES, strict=True)),
            "leaders take the strongest detail around each pixel. Plain coefficients are noisier.",
        ),
        check_box(
            "calibrate",
            "Calibrate h",
            "Correct h for the bias that pixels cause. Keep it on for numbers that you report.",
            value=Settings.calibrate,
        ),
        check_box(
            "correct",
            "Correct for the sensor",
            "Take the camera's pixels, blur and noise out of h, where a power law fits the image.",
            value=Settings.correct,
        ),
    ]


def segmentation_controls() -> list[Control]:
    """Return a control for each setting that only `segment` has, but for the link."""
    return [
        _listed(
            "method",
            _METHOD_TITLES
            | {n: f"{m.summary} ({n})" for n, m in METHODS.items() if n not in _METHOD_TITLES},
            "Automatic (auto) tries several ways to split, and shows the others to pick from. From "
            "your strokes (trained) learns what you paint. By roughness (tv) splits by h alone, as "
            "do the paper's three variants below it.",
        ),
        ClassCount(
            name="n_classes",
            label="classes",
            tooltip="How many kinds of texture to find. With scribbles, the painted labels decide.",
        ),
        Smoothness(
            name="smoothness",
            tooltip="Higher gives fewer, rounder regions. Lower keeps small ones, and more noise.",
        ),
        Number(
            name="min_area",
            label="least area",
            most=1e9,
            step=100,
            tooltip="Fragments with fewer pixels than this are merged into their surroundings.",
        ),
        check_box(
            "keep_surround",
            "Keep a dark surround",
            "The dark ring around a round field of view is left out, unless you tick this.",
        ),
        NumberText(
            name="thresholds",
            empty="auto",
            tooltip="The values of h between the classes, such as 0.4, 0.7. You can also drag them "
            "in the histogram. Leave it empty to choose them from the image.",
        ),
        *map(_declared, all_options().values()),
    ]


def _declared(option: Option[object]) -> Control:
    name, label, tooltip = option.name, option.label or option.name, option.help
    match option.kind:
        case "flag":
            return check_box(name, label, tooltip, value=bool(option.default))
        case "number":
            return Number(
                name=name, label=label, most=option.most, step=option.step, tooltip=tooltip
            )
        case "numbers":
            return NumberText(name=name, label=label, empty=option.empty, tooltip=tooltip)
    choice = _listed(name, option.choices, tooltip)
    choice.label = label
    return choice


def path_control(
    name: str, label: str, mode: FileDialogMode, tooltip: str, filter: str | None = None
) -> FileEdit:
    """Return a compact control for a file or a folder."""
    control = FileEdit(name=name, label=label, mode=mode, tooltip=tooltip, filter=filter)
    control.choose_btn.text = "…"
    control.choose_btn.min_width = 28
    control.native.layout().setSpacing(4)
    return control


def _listed(name: str, texts: Mapping[str, str], tooltip: str) -> Choice:
    choice = Choice(lambda: [(t, value) for value, t in texts.items()], name=name, tooltip=tooltip)
    choice.value = settings_to_arguments(Settings())[name]
    return choice


class _Step(NumberText):
    def _checked(self, value: object) -> float | None:
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"The step must be one number of pixels above 0, not {value!r}.")
        return None if value is None else float(value)


class _LinkBox(Composite):
    """A check box whose `argument` is None, for what each image states, until it is set."""

    def __init__(self, **options: Any) -> None:
        self._box, self._stated = CheckBox(text="Link planes"), False
        super().__init__([self._box], None, **options)

    @property
    def argument(self) -> bool | None:
        return self._value

    def get_value(self) -> bool:
        return self._stated if self._value is None else self._value

    def show_stated(self, is_linked: bool) -> None:
        self._stated = is_linked
        self._redraw()

    def _checked(self, value: object) -> bool | None:
        return None if value is None else bool(value)

    def _draw(self) -> None:
        self._box.value = self.get_value()

    def _read(self, part: Control) -> bool:
        return self._box.value


class LinkControls:
    """The controls that link the planes of a stack."""

    def __init__(self, inputs: InputModel) -> None:
        self._inputs = inputs
        self.planes = _LinkBox(
            name="link_planes",
            tooltip="Let regions run on from plane to plane of a volume or a time series. Faint "
            "textures are found far better, and labels stop flickering. It is ticked for a stack "
            "that states its depth.",
        )
        self.along = Choice(
            self._ways, name="link_along", label="along", tooltip="The axis of depth or of time."
        )
        self.step = _Step(
            name="link_step",
            label="step",
            empty="",
            tooltip="From one plane to the next, in pixels. Planes that lie further apart are "
            "linked more weakly. Left empty, it is taken from the layer's scale.",
        )
        self.strength = NumberText(
            name="link_strength",
            label="link strength",
            empty="from the data",
            tooltip="Left empty, the link gives way where the regions change, as at a cut. A "
            "number fixes it: 1 is the full link for the step.",
        )
        self.controls = [self.planes, self.along, self.step, self.strength]

    def refresh(self, form: Form, values: Mapping[str, object]) -> None:
        """Show the controls that apply to the chosen image."""
        whole = self._inputs.whole()
        axes = axes_to_link(values, whole)
        self.planes.show_stated(is_on := is_linked(values, whole))
        self.along.reset_choices()
        form.show_row(self.planes, bool(axes))
        for control in (self.along, self.step, self.strength):
            form.show_row(control, is_on)
        if whole is not None and axes:
            self.step.suggest(f"{plane_step(whole, axes):.3g} px")

    def _ways(self) -> list[tuple[str, object]]:
        """Return the ways to link. The first stands for whichever is likeliest in each image."""
        ways = link_choices(self._inputs.whole())
        return [(text, way if n else None) for n, (text, way) in enumerate(ways)] or [("", None)]


_FLAGS = {
    "pieces": ("Each connected piece", "Measure each separate piece of a label by itself."),
    "shape": ("Shape", "Add the axes, eccentricity, solidity and perimeter of each object."),
    "per_channel": ("Each channel", "Add the columns of every channel."),
    "per_plane": ("Each plane", "A row for each plane. Unticked, a label is one 3-D object."),
    "correct": (
        "Correct for the sensor",
        "Take the camera's pixels, blur and noise out of the objects' h, where a power law fits "
        "the image. Unticked, h is the plain slope.",
    ),
    "show_h": ("Show h", "Add each class's roughness h, also where it did not tell them apart."),
}


def measuring_controls() -> list[Control]:
    """Return the controls of what to measure, and of which objects."""
    flags = [
        check_box(n, *texts, value=n in ("per_plane", "correct")) for n, texts in _FLAGS.items()
    ]
    noise = FloatSpinBox(
        name="noise",
        max=1e9,
        step=None,
        tooltip="The noise's standard deviation in the image's units, if you have measured it.",
    )
    noise.native.setDecimals(4)
    noise.native.setSpecialValueText("fit it")
    classes = LineEdit(name="classes", tooltip="Measure only these, by name or by number.")
    classes.native.setPlaceholderText("all, or a list with commas")
    min_area = SpinBox(
        name="min_area",
        label="least pixels",
        max=10**9,
        tooltip="Leave out objects of fewer pixels, or voxels.",
    )
    return [*flags, classes, min_area, noise]
