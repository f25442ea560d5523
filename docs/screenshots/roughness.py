"""The paper's methods on the surface of the moon."""

from docs.screenshots.camera import PLUGIN, wait


def moon(viewer, dock):
    viewer.theme = "light"
    viewer.open_sample(PLUGIN, "moon")
    segment, measure = dock("Segment texture"), dock("Measure regions")
    segment.method.value = "tv"
    segment.run.clicked()
    wait(segment)
    segment.compare.clicked()
    measure.tabs.setCurrentWidget(measure.plots.log_log)


SCENES = [moon]
