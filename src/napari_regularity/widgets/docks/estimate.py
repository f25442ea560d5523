"""The dock “Estimate regularity”."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from functools import partial

from napari.layers import Labels
from napari.viewer import Viewer

from napari_regularity.estimation.denoising import Denoiser
from napari_regularity.estimation.parameters import EstimationSettings, WaveletParameters
from napari_regularity.widgets.controls.options import estimation_controls
from napari_regularity.widgets.controls.values import Choice, Smoothness, button
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.jobs.export import COPIED, cite_map, copy_to_clipboard
from napari_regularity.widgets.jobs.request import PipelineCache, Request
from napari_regularity.widgets.layers.outputs import LayerContent, result_layers, show_result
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
    """Maps the local exponent h, raw or denoised."""

    title, tab = "Estimate regularity", "Estimate"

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
        form.row(self.image)
        self._source_rows(form)
        form.row(denoise)
        form.row(smoothness)
        form.beside(run, self.live)
        form.wide(self._activity)
        form.wide(self.status)
        more = form.fold("More settings")
        more.wide(self.preview)
        more.wide(self.decibels)
        more.row(self.channel)
        more.row(self.mask)
        more.wide(methods)
        expert = form.fold("Expert")
        for control in options:
            (expert.wide if control in (self.calibrate, self.correct) else expert.row)(control)
        expert.wide(defaults)
        self.store.visible = False
        self.on_click(defaults, lambda: self._values.update(self._values.defaults))
        self.on_click(methods, self._copy_methods)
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
                "This image is too large for memory. Tick “Preview what I see” under More "
                "settings, or choose a coarser level. “Segment texture” can write the whole map to "
                "a store."
            )
        chosen = {field.name: self._values[field.name] for field in fields(EstimationSettings)}
        settings = EstimationSettings(**chosen)  # type: ignore[arg-type]
        kind = self.denoise.value
        work = partial(_estimating, Denoiser(kind, kind and self.smoothness.argument))
        self._session.launch(self._session.request_for(settings), work, self._show)

    def _show(self, estimate: _Map) -> None:
        request, selection = estimate.request, estimate.request.selection
        scales, denoiser, settings = (
            estimate.analysis.scales,
            estimate.denoiser,
            asdict(request.settings),
        )
        denoising = {"denoise": denoiser.kind, "smoothness": denoiser.smoothness}
        record = request.record(
            self.title,
            settings=settings | (denoising if denoiser.kind else {}),
            scales=list(scales),
            warnings=estimate.warnings,
        )
        role = "preview regularity" if selection.is_view else "regularity"
        place = layer_transform(selection)
        layer = show_result(
            self._viewer, selection.layer, role, estimate.content, place, record, colour_bar=True
        )
        if self._session.is_clicked:
            layer.visible = True
            for other in result_layers(self._viewer, selection.layer).values():
                if isinstance(other, Labels) and not other.contour:
                    other.visible = False  # its tint would falsify the map's colours
        self.scales.show_chosen(scales)
        self.smoothness.show_chosen(denoiser.smoothness)
        self._paragraph = cite_map(estimate.analysis, denoiser.kind, denoiser.smoothness, settings)
        self.copy_methods.enabled = True
        advice = "" if denoiser.kind else " Single pixels are noisy: denoise it."
        low, high = estimate.content.limits or (0, 1)
        self.status.say(
            f"h runs from about {low:z.2f} (rough) to {high:z.2f} (smooth), at scales "
            f"{scales[0]} to {scales[1]}.{advice}",
            estimate.warnings,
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
