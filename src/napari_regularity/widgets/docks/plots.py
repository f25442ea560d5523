"""The dock “Texture plots”."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from napari.utils.events import Event
from napari.utils.theme import get_theme
from napari.viewer import Viewer
from qtpy.QtWidgets import QTabWidget

from napari_regularity.pipeline.plots import Scaling, spot_scaling
from napari_regularity.widgets.controls.charts import Histogram, LogLog
from napari_regularity.widgets.docks.base import button
from napari_regularity.widgets.docks.result import NO_RESULT, ResultDock
from napari_regularity.widgets.run.outcome import Outcome, Plots
from napari_regularity.widgets.run.showing import colours_of

_CLICK = 4  # pixels on the screen that the mouse may slip


class PlotsDock(ResultDock):
    title = "Texture plots"

    def __init__(self, napari_viewer: Viewer) -> None:
        reset = button("reset", "Auto", "Choose what you have dragged from the image again.")
        super().__init__(napari_viewer, [reset])
        self.histogram, self.log_log, self.tabs = Histogram(), LogLog(), QTabWidget()
        self.spot: Scaling | None = None
        self._plots: Plots | None = None
        self._clicked_at: Sequence[float] | None = None
        self.tabs.addTab(self.histogram, "Histogram")
        self.tabs.addTab(self.log_log, "Log-log")
        self.tabs.setCornerWidget(reset.native)
        self.form.wide(self.tabs, stretch=1)
        self.form.wide(self.status)
        self.histogram.dragged.connect(partial(self._set, "thresholds"))
        self.log_log.dragged.connect(partial(self._set, "scales"))
        self.tabs.currentChanged.connect(self._explain)
        self._on_click(reset, self._reset)
        self._viewer.events.theme.connect(self._on_theme)
        self._open()
        self._on_theme()

    def show_spot(self, position: Sequence[float]) -> None:
        """Add the log-log plot around a point in world coordinates."""
        selection = self._outcome.request.selection
        at = (selection.layer.world_to_data(position) - selection.origin) / selection.factors
        pixel = tuple(np.floor(at[selection.axes] + 0.5).astype(int).tolist())
        self._clicked_at = position
        self._start(partial(_measuring, self._outcome, pixel), self._on_spot)

    def _draw(self, outcome: Outcome | None) -> None:
        self.spot = None
        self._plots = outcome.plots if outcome else None
        if outcome is None:
            self._stop()
            self.histogram.empty()
        else:
            self._plots = self._plots or Plots.of(outcome.result)  # it ran before this dock opened
            (edges, counts), colours = self._plots.histogram, colours_of(self._viewer, outcome)
            bars = [(colours[label], count) for label, count in counts.items()]
            self.histogram.draw(edges, bars, outcome.thresholds or ())
            if self._clicked_at is not None and len(self._clicked_at) == self._viewer.dims.ndim:
                self.show_spot(self._clicked_at)
        self._draw_log_log()

    def _draw_log_log(self) -> None:
        curves: list[tuple[str, tuple[int, ...] | None, Scaling]] = []
        if (outcome := self._workspace.outcome) and self._plots:
            names, colours = outcome.classes.names, colours_of(self._viewer, outcome)
            curves = [(names[n], colours[n], each) for n, each in self._plots.scalings.items()]
        if self.spot is not None:
            curves.append(("clicked spot", None, self.spot))
        self.log_log.draw(curves, outcome.result.scales if outcome else (1, 4))
        self._explain()

    def _explain(self) -> None:
        outcome, is_histogram = self._workspace.outcome, self.tabs.currentWidget() is self.histogram
        if outcome is None:
            text = NO_RESULT
        elif not is_histogram:
            text = "Drag the band. Click the image to add a spot."
        elif outcome.thresholds is None:
            text = f"{outcome.arguments['method']} has no thresholds to drag."
        else:
            text = "Drag a line to move a threshold."
        self.status.say(text)
        self.reset.enabled = outcome is not None

    def _on_spot(self, spot: Scaling | None) -> None:
        self.spot = spot
        self._draw_log_log()

    def _set(self, name: str, value: object) -> None:
        self._workspace.edit(name, value)
        self._workspace.update_soon()

    def _reset(self) -> None:
        is_histogram = self.tabs.currentWidget() is self.histogram
        self._set(*(("thresholds", None) if is_histogram else ("scales", "auto")))

    def _on_theme(self) -> None:
        theme = get_theme(self._viewer.theme)
        for chart in (self.histogram, self.log_log):
            chart.set_colours(theme.background.as_hex(), theme.text.as_hex())
        self._on_posted()

    def _on_parent_changed(self) -> None:
        super()._on_parent_changed()
        callbacks = self._viewer.mouse_drag_callbacks
        if self._on_mouse in callbacks:
            callbacks.remove(self._on_mouse)
        self._workspace.plotters.discard(self)
        if not self.is_closed:
            callbacks.append(self._on_mouse)
            self._workspace.plotters.add(self)

    def _on_mouse(self, viewer: Viewer, event: Event) -> Iterator[None]:
        start = np.array(event.pos)
        yield
        while event.type == "mouse_move":
            yield
        is_idle = getattr(viewer.layers.selection.active, "mode", "pan_zoom") == "pan_zoom"
        if is_idle and self._workspace.outcome and np.abs(event.pos - start).max() <= _CLICK:
            self.tabs.setCurrentWidget(self.log_log)
            self.show_spot(event.position)


def _measuring(outcome: Outcome, pixel: tuple[int, ...]) -> Iterator[Scaling | None]:
    yield spot_scaling(outcome.result, pixel)
