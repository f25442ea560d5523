"""The dock “Estimate regularity”."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from functools import partial

from napari.viewer import Viewer

from napari_regularity.estimation.denoising import Denoiser
from napari_regularity.estimation.parameters import EstimationSettings, WaveletParameters
from napari_regularity.widgets.controls.options import estimation_controls
from napari_regularity.widgets.controls.values import Choice, Smoothness
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.jobs.export import COPIED, cite_map, copy_to_clipboard
from napari_regularity.widgets.jobs.request import PipelineCache, Request
from napari_regularity.widgets.layers.outputs import LayerContent, show_result
from napari_regularity.widgets.layers.placement import layer_transform, to_layer_array

_DENOISERS = [("none", None), ("tv: even regions", "tv"), ("tgv: gradual changes too", "tgv")]


@dataclass(frozen=True, eq=False)
class _Map:
    request: Request[EstimationSettings]
    content: LayerContent
    analysis: WaveletParameters
    denoiser: Denoiser
    warnings: list[str]


class EstimateDock(ImageDock):
    title = "Estimate regularity"

    def __init__(self, napari_viewer: Viewer) -> None:
        run = button("run", "Estimate", "Map how rough the image is around each pixel.")
        defaults = button("restore_defaults", "Restore defaults", "Reset every setting here.")
        options = estimation_controls()
        denoise = Choice(
            lambda: _DENOISERS,
            name="denoise",
            tooltip="Single pixels are noisy. tv suits regions of one h each. tgv also follows an "
            "h that changes gradually, and leaves no stairs on it.",
        )
        smoothness = Smoothness(name="smoothness", tooltip="Higher gives a flatter, calmer map.")
        methods = button(
            "copy_methods", "Copy methods", "Copy a paragraph for a paper, with what to cite."
        )
        self._paragraph = ""
        super().__init__(napari_viewer, [run, defaults, methods], [denoise, smoothness, *options])
        form = self.form
        self._source_rows()
        for row in (self.mask, denoise, smoothness):
            form.row(row)
        form.wide(self.live, self.preview)
        form.wide(run)
        form.wide(self._activity)
        form.wide(self.status)
        expert = form.fold("Expert")
        for control in options:
            (expert.wide if control is self.calibrate else expert.row)(control)
        expert.wide(defaults, methods)
        self.store.visible = False
        self._on_click(defaults, lambda: self.set_options(self._values.defaults))
        self._on_click(methods, self._copy_methods)
        self._open()

    def _refresh(self) -> None:
        super()._refresh()
        self.form.show_row(self.smoothness, self.denoise.value is not None)
        self.copy_methods.enabled = bool(self._paragraph)

    def _copy_methods(self) -> None:
        copy_to_clipboard(self._paragraph)
        self.status.say(COPIED)

    def _submit(self) -> None:
        if self._inputs.is_too_large:
            raise ValueError(
                "This image is too large for memory. Tick “Preview what I see”, or choose a "
                "coarser level. “Segment texture” can write the whole map to a store."
            )
        chosen = {field.name: self._values[field.name] for field in fields(EstimationSettings)}
        settings = EstimationSettings(**chosen)  # type: ignore[arg-type]
        kind = self.denoise.value
        work = partial(_estimating, Denoiser(kind, kind and self.smoothness.argument))
        self._session.launch(self._session.request_for(settings), work, self._show)

    def _show(self, found: _Map) -> None:
        request, selection = found.request, found.request.selection
        scales, denoiser, settings = found.analysis.scales, found.denoiser, asdict(request.settings)
        denoising = {"denoise": denoiser.kind, "smoothness": denoiser.smoothness}
        record = request.record(
            self.title,
            settings=settings | (denoising if denoiser.kind else {}),
            scales=list(scales),
            warnings=found.warnings,
        )
        role = "preview regularity" if selection.is_view else "regularity"
        layer = show_result(
            self._viewer, selection.layer, role, found.content, layer_transform(selection), record
        )
        layer.visible = layer.visible or self._session.is_clicked
        self.scales.show_chosen(scales)
        self.smoothness.show_chosen(denoiser.smoothness)
        self._paragraph = cite_map(found.analysis, denoiser.kind, denoiser.smoothness, settings)
        self.copy_methods.enabled = True
        advice = "" if denoiser.kind else " Single pixels are noisy: denoise the map to read it."
        low, high = found.content.limits or (0, 1)
        self.status.say(
            f"h runs from about {low:z.2f} (rough) to {high:z.2f} (smooth), at scales "
            f"{scales[0]} to {scales[1]}.{advice}",
            found.warnings,
        )


def _estimating(
    denoiser: Denoiser, request: Request[EstimationSettings], pipelines: PipelineCache
) -> Iterator[_Map]:
    (pipeline,) = pipelines.pipelines_for(request)
    denoiser = pipeline.denoiser(request.settings, denoiser)
    h, analysis, warnings = pipeline.estimate(request.settings, denoiser)
    yield _Map(
        request,
        LayerContent.map(to_layer_array(request.selection, h)),
        analysis,
        denoiser,
        warnings,
    )
