"""The dock “Synthesize texture”."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox, SpinBox
from napari.layers import Labels
from napari.viewer import Viewer

from napari_regularity.images.source import Array, load_array
from napari_regularity.methods.settings import MAX_CLASSES
from napari_regularity.progress import stage
from napari_regularity.synthesis import APERTURES, LOWEST_C2, PHANTOMS, phantom, synthesize
from napari_regularity.widgets.controls.sources import layer_choice
from napari_regularity.widgets.controls.values import (
    Choice,
    Composite,
    Control,
    button,
    check_box,
    unwrap_proxy,
)
from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.layers.events import LayerWatch
from napari_regularity.widgets.layers.metadata import provenance_record
from napari_regularity.widgets.layers.outputs import LayerContent, show_result

_LARGEST_SIDE = 8192
_PLACE = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
_SENSOR = ("aperture", "blur", "noise")
_APERTURE_TITLES = {"point": "sampled at points", "pixel": "averaged, as in a camera"}


class _Shape(Composite):
    def __init__(self, **options: Any) -> None:
        self._sides = [SpinBox(min=32, max=_LARGEST_SIDE, step=64) for _ in range(2)]
        super().__init__(self._sides, (512, 512), **options)

    def _checked(self, value: Any) -> tuple[int, ...]:
        if np.shape(value) != (2,) or not all(32 <= n <= _LARGEST_SIDE for n in value):
            raise ValueError(
                f"shape must be two lengths from 32 to {_LARGEST_SIDE}, not {value!r}."
            )
        return tuple(map(int, value))

    def _draw(self) -> None:
        self._sides[0].value, self._sides[1].value = self._value

    def _read(self, part: Control) -> list[int]:
        return [side.value for side in self._sides]


class _PerRegion(Composite):
    """A box for each region, in the order of their labels."""

    def __init__(self, value: tuple[float, ...], box: dict[str, Any], **options: Any) -> None:
        self._regions: Sequence[int] = (1, 2)
        self._boxes = [FloatSpinBox(**box) for _ in range(MAX_CLASSES)]
        super().__init__(self._boxes, value, layout="vertical", **options)

    def _draw(self) -> None:
        count = len(self._value)
        regions = self._regions if len(self._regions) == count else range(1, count + 1)
        for position, box in enumerate(self._boxes):
            box.visible = position < count
        for box, region, h in zip(self._boxes, regions, self._value, strict=False):
            box.native.setPrefix(f"region {region}:  " if region else "unpainted:  ")
            box.value = min(max(h, box.min), box.max)

    def _read(self, part: Control) -> list[float]:
        return [box.value for box in self._boxes[: len(self._value)]]


class _Exponents(_PerRegion):
    def __init__(self, **options: Any) -> None:
        super().__init__((0.5, 0.7), {"min": 0.01, "max": 0.99, "step": 0.05}, **options)

    def show_regions(self, regions: Sequence[int]) -> None:
        self._regions, self._value = regions, _one_each(self._value, regions)
        self._redraw()

    def _checked(self, value: Any) -> tuple[float, ...]:
        h = np.atleast_1d(np.asarray(value, float))
        if h.ndim != 1 or not 0 < len(h) <= MAX_CLASSES or not ((h > 0) & (h < 1)).all():
            raise ValueError(f"h must be a value between 0 and 1 for each region, not {value!r}.")
        return tuple(h.tolist())


class _Bursts(_PerRegion):
    def __init__(self, **options: Any) -> None:
        super().__init__((0.0, 0.0), {"min": LOWEST_C2, "max": 0, "step": 0.01}, **options)

    def show_regions(self, regions: Sequence[int]) -> None:
        self._regions, self._value = regions, _c2_of_each(self._value, regions)
        self._redraw()

    def _checked(self, value: Any) -> tuple[float, ...]:
        c2 = np.atleast_1d(np.asarray(value, float))
        within = ((c2 >= LOWEST_C2) & (c2 <= 0)).all()
        if c2.ndim != 1 or not 0 < len(c2) <= MAX_CLASSES or not within:
            raise ValueError(
                f"c2 must be from {LOWEST_C2} to 0, for all regions or for each, not {value!r}."
            )
        return tuple(c2.tolist())


@dataclass(frozen=True, eq=False)
class _Field:
    regions: list[int]
    image: LayerContent | None = None
    truth: LayerContent | None = None


class SynthesizeDock(Dock):
    """Makes a field whose regions have a known h and c2."""

    title, tab = "Synthesize texture", "Synthesize"

    def __init__(self, napari_viewer: Viewer) -> None:
        labels = layer_choice(
            unwrap_proxy(napari_viewer),
            Labels,
            none="none: use the phantom",
            name="painted",
            tooltip="A labels layer in which you have painted the regions.",
        )
        layouts = [(name.replace("_", " "), name) for name in PHANTOMS]
        noise = FloatSpinBox(
            name="noise",
            max=10,
            step=0.01,
            tooltip="The standard deviation of a white noise. That of the texture is 1.",
        )
        noise.native.setDecimals(3)
        options: list[Control] = [
            Choice(lambda: layouts, name="phantom", tooltip="A ready-made layout of regions."),
            _Shape(name="shape", tooltip="The number of rows and of columns."),
            _Exponents(name="h", tooltip="Each region's texture: near 0 is rough, near 1 smooth."),
            _Bursts(
                name="c2",
                tooltip="Each region's intermittency: 0 is even, and at -0.08 the roughness comes "
                "in strong bursts.",
            ),
            Choice(
                lambda: [(_APERTURE_TITLES.get(name, name), name) for name in APERTURES],
                name="aperture",
                label="pixels",
                tooltip="What a pixel holds. A camera or a scanner averages over its area, and "
                "surface metrologists synthesize band-limited fields.",
            ),
            FloatSpinBox(
                name="blur", max=10, step=0.25, tooltip="The σ in pixels of a lens's Gaussian blur."
            ),
            noise,
            SpinBox(name="seed", max=2**31 - 1, tooltip="The same seed gives the same image."),
            check_box("live", "Live", "Update the image whenever something changes."),
        ]
        run = button("run", "Synthesize", "Make an image whose regions differ in roughness alone.")
        super().__init__(napari_viewer, [labels, run], options)
        self.form.row(self.phantom)
        self.form.row(self.h)
        self.form.beside(run, self.live)
        self.form.wide(self._activity)
        self.form.wide(self.status)
        more = self.form.fold("More settings")
        for control in (labels, self.shape, self.c2, *(self[name] for name in _SENSOR), self.seed):
            more.row(control)
        self._watch = LayerWatch(self._viewer, lambda layer: self._update_soon())
        self.on_click(run, partial(self._submit, wanted=True))
        self._open()
        for control in (labels, *options):
            control.changed.connect(self._on_changed)

    def _refresh(self) -> None:
        self.phantom.enabled = self.shape.enabled = self.painted.value is None

    def _on_changed(self) -> None:
        self._watch.watch([self.painted.value])
        self._refresh()
        self._update_soon()

    def _update_soon(self) -> None:
        if not self.is_closed:
            self.runner.later(self._update)

    def _update(self) -> None:
        """Synthesize if live, or else only find the regions, so that each has its h."""
        self._submit(wanted=self.live.value)

    def _submit(self, *, wanted: bool) -> None:
        layer, values = self.painted.value, self.options_in_use()
        if layer is not None and (layer.ndim != 2 or layer.multiscale):
            raise ValueError(
                f"{layer.name} must be one plane at one resolution. Paint a 2-D layer."
            )
        painted = None if layer is None else layer.data
        self.runner.start(
            partial(_synthesize_job, painted, values, wanted), partial(self._show, layer)
        )

    def _show(self, painted: Labels | None, field: _Field) -> None:
        self.h.show_regions(field.regions)
        self.c2.show_regions(field.regions)
        if field.image is None or field.truth is None:
            return
        model = painted if painted is not None else Labels(np.zeros((2, 2), np.uint8))
        place = {key: getattr(model, key) for key in _PLACE}
        place["affine"] = model.affine.affine_matrix
        layout = {"phantom": self.phantom.value} if painted is None else {"labels": painted.name}
        values = {"h": list(self.h.value), "c2": list(self.c2.value), "seed": self.seed.value}
        sensor = {name: self[name].value for name in _SENSOR}
        record = provenance_record(dock=self.title, **layout, **values, **sensor)
        add = partial(show_result, self._viewer, None, place=place, record=record, inputs=[painted])
        add("texture", field.image, colormap="gray")
        add("texture truth", field.truth, visible=False)
        self.status.say(
            "The true labels, numbered by rising h and then by falling c2, are in the hidden layer."
        )


def _synthesize_job(
    painted: Array | None, values: dict[str, Any], wanted: bool
) -> Iterator[_Field]:
    shape = values["shape"] if wanted else (128, 128)
    seed = values["seed"]
    layout = (
        phantom(values["phantom"], shape, seed=seed) if painted is None else load_array(painted)
    )
    regions, index = np.unique(layout, return_inverse=True)
    if len(regions) > MAX_CLASSES:
        raise ValueError(f"The layer has {len(regions)} regions. Paint at most {MAX_CLASSES}.")
    if not wanted:
        yield _Field(regions.tolist())
        return
    h, index = np.array(_one_each(values["h"], regions.tolist())), index.reshape(layout.shape)
    c2 = np.array(_c2_of_each(values["c2"], regions.tolist()))
    sensor = {name: values[name] for name in _SENSOR}
    with stage(0, 0.95):
        image = synthesize(h[index], c2=c2[index] if c2.any() else 0, seed=seed, **sensor)
    rank = np.unique(np.c_[h, -c2], axis=0, return_inverse=True)[1].ravel().astype(np.uint8) + 1
    yield _Field(regions.tolist(), LayerContent.map(image), LayerContent.labels(rank[index]))


def _one_each(h: Sequence[float], regions: Sequence[int]) -> tuple[float, ...]:
    """Return `h` if it has a value for each region, or else an even spread."""
    if len(h) == len(regions):
        return tuple(h)
    spread = np.linspace(0.2, 0.8, len(regions)) if len(regions) > 2 else [0.5, 0.7][: len(regions)]
    return tuple(np.round(spread, 2).tolist())


def _c2_of_each(c2: Sequence[float], regions: Sequence[int]) -> tuple[float, ...]:
    """Return a c2 for each region. Further regions get the last value, so one serves all."""
    return (*c2, *[c2[-1]] * len(regions))[: len(regions)]
