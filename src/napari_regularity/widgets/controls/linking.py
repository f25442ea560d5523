"""The controls of **Link planes**."""

import math
from collections.abc import Mapping
from numbers import Real

from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import check_box
from napari_regularity.widgets.controls.values import Choice, Typed
from napari_regularity.widgets.state.inputs import Inputs
from napari_regularity.widgets.state.linking import axes_to_link, step_of, ways_to_link


class _Step(Typed):
    def _checked(self, value: object) -> float | None:
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"The step must be one number of pixels above 0, not {value!r}.")
        return None if value is None else float(value)


class Linking:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.planes = check_box(
            "link_planes",
            "Link planes",
            "Let regions run on from plane to plane of a volume or a time series. Faint textures "
            "are found far better, and labels stop flickering.",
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
        self.strength = Typed(
            name="link_strength",
            label="link strength",
            empty="from the data",
            tooltip="Left empty, the link gives way where the regions change, as at a cut. A "
            "number fixes it: 1 is the full link for the step.",
        )
        self.controls = [self.planes, self.along, self.step, self.strength]

    def refresh(self, form: Form, values: Mapping[str, object]) -> None:
        whole = self._inputs.whole()
        axes = axes_to_link(values, whole)
        is_on = bool(axes and values["link_planes"])
        self.along.reset_choices()
        form.show_row(self.planes, bool(axes))
        for control in (self.along, self.step, self.strength):
            form.show_row(control, is_on)
        if whole is not None and axes:
            self.step.suggest(f"{step_of(whole, axes):.3g} px")

    def _ways(self) -> list[tuple[str, object]]:
        """The first stands for whichever is likeliest in each image."""
        ways = ways_to_link(self._inputs.whole())
        return [(text, way if n else None) for n, (text, way) in enumerate(ways)] or [("", None)]
