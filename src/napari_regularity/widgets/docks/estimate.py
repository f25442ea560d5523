"""The dock “Estimate regularity”."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields

from napari.viewer import Viewer

from napari_regularity.estimation.settings import EstimationSettings
from napari_regularity.widgets.controls.options import estimation_controls
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.docks.image import ImageDock
from napari_regularity.widgets.layers.outputs import Content, show
from napari_regularity.widgets.layers.placement import displayed, placement
from napari_regularity.widgets.run.request import Pipelines, Request


@dataclass(frozen=True, eq=False)
class _Map:
    request: Request[EstimationSettings]
    content: Content
    scales: tuple[int, int]
    doubts: list[str]


class EstimateDock(ImageDock):
    title = "Estimate regularity"

    def __init__(self, napari_viewer: Viewer) -> None:
        run = button("run", "Estimate", "Map how rough the image is around each pixel.")
        defaults = button("restore_defaults", "Restore defaults", "Reset every setting here.")
        options = estimation_controls()
        super().__init__(napari_viewer, [run, defaults], options)
        form = self.form
        self._source_rows()
        form.row(self.mask)
        form.wide(self.live, self.preview)
        form.wide(run)
        form.wide(self._activity)
        form.wide(self.status)
        expert = form.fold("Expert")
        for control in options:
            (expert.wide if control is self.calibrate else expert.row)(control)
        expert.wide(defaults)
        self.store.visible = False
        self._on_click(defaults, lambda: self.set_options(self._values.defaults))
        self._open()

    def _submit(self, *, clicked: bool) -> None:
        if self.is_too_large:
            raise ValueError(
                "This image is too large for memory. Tick “Preview what I see”, or choose a "
                "coarser level. “Segment texture” can write the whole map to a store."
            )
        chosen = {field.name: self._values[field.name] for field in fields(EstimationSettings)}
        settings = EstimationSettings(**chosen)  # type: ignore[arg-type]
        self._bench.launch(self._bench.request_for(settings), _estimating, self._show)

    def _show(self, found: _Map) -> None:
        request, selection = found.request, found.request.selection
        record = request.record(
            self.title,
            settings=asdict(request.settings),
            scales=list(found.scales),
            warnings=found.doubts,
        )
        role = "preview regularity" if selection.is_view else "regularity"
        layer = show(
            self._viewer, selection.layer, role, found.content, placement(selection), record
        )
        layer.visible = layer.visible or self._bench.is_clicked
        self.scales.show_chosen(found.scales)
        low, high = found.content.limits or (0, 1)
        self.status.say(
            f"h runs from about {low:z.2f} (rough) to {high:z.2f} (smooth), at scales "
            f"{found.scales[0]} to {found.scales[1]}. Single pixels are noisy: “Segment texture” "
            "gives a denoised map.",
            found.doubts,
        )


def _estimating(request: Request[EstimationSettings], pipelines: Pipelines) -> Iterator[_Map]:
    h, analysis, doubts = pipelines.serving(request).estimate(request.settings)
    yield _Map(request, Content.map(displayed(request.selection, h)), analysis.scales, doubts)
