"""The buttons of the dock “Segment texture”, and where each control goes."""

from itertools import groupby

from magicgui.widgets import Widget
from napari.layers import Labels, Shapes
from napari.viewer import Viewer
from qtpy.QtWidgets import QLabel, QWidget

from napari_regularity.methods.table import all_options, methods_with
from napari_regularity.widgets.controls.form import Form
from napari_regularity.widgets.controls.options import check_box
from napari_regularity.widgets.controls.sources import layer_choice, truth_choice
from napari_regularity.widgets.docks.base import Dock, button


def own_controls(viewer: Viewer) -> list[Widget]:
    return [
        layer_choice(
            viewer,
            (Labels, Shapes),
            name="scribbles",
            tooltip="A layer with a few strokes or polygons in each kind of texture of this image. "
            "They set the classes and their numbers.",
        ),
        truth_choice(viewer),
        check_box(
            "keep_classes",
            "Keep these classes",
            "Label other images with the classes of the last result or of the loaded settings, so "
            "that they can be compared. Otherwise each run learns its own.",
        ),
        button("paint", "Paint", "Take a brush and mark examples of each class."),
        button("run", "Segment", "Split the image into regions by texture."),
        button("apply", "Apply to all", "Label everything with the classes of the preview."),
        button("table", "Table", "The area and h of each class, to name and to save."),
        button("study", "Study", "Classes, a folder of images, pixel size, accuracy, the project."),
        button("plots", "Plots", "See why: the histogram with its thresholds, and log-log plots."),
        button("compare", "Compare", "Flip through the methods, or through smoothness values."),
        button(
            "save", "Save…", "Save the settings and the classes, or the project with its strokes."
        ),
        button("load", "Load…", "Load settings and classes, or a project, that were saved before."),
        button("copy_as_python", "Copy as Python", "Copy the code that gives this result."),
        button("copy_methods", "Copy methods", "Copy a paragraph on this result, for a paper."),
        button("restore_defaults", "Restore defaults", "Reset every setting here."),
    ]


def lay_out(dock: Dock, activity: QWidget, splits: QWidget, invitation: QLabel) -> None:
    form = dock.form
    for control in (dock.method, dock.n_classes, dock.smoothness):
        form.row(control)
    _option_rows(dock, form, expert=False)
    form.wide(dock.link_planes)
    form.row(dock.link_along)
    form.row(dock.link_step)
    form.row(dock.scribbles)
    form.row(dock.store)
    form.wide(dock.live, dock.preview)
    form.wide(dock.run, dock.apply)
    form.wide(activity)
    form.wide(dock.status)
    form.wide(splits)
    form.beside(invitation, dock.paint)
    form.wide(dock.table, dock.study, dock.plots, dock.compare)
    dock.run.native.setStyleSheet("font-weight: bold")

    more = form.fold("Mask, truth, fragments")
    more.row(dock.mask)
    more.wide(dock.keep_surround)
    for control in (dock.truth, dock.min_area):
        more.row(control)
    more.wide(dock.confidence)

    keep = form.fold("Save and reuse")
    keep.wide(dock.keep_classes)
    keep.wide(dock.save, dock.load)
    keep.wide(dock.copy_as_python, dock.copy_methods)
    keep.wide(dock.restore_defaults)

    expert = form.fold("Expert")
    for name in ("channel", "scales", "thresholds", "wavelet", "gamma", "weighting", "quantity"):
        expert.row(dock[name])
    expert.row(dock.link_strength)
    _option_rows(dock, expert, expert=True)
    expert.wide(dock.calibrate)


def _option_rows(dock: Dock, form: Form, *, expert: bool) -> None:
    """Flags that belong to the same methods share a row, two at a time."""
    options = [option for option in all_options().values() if option.expert == expert]
    for (is_flag, _), run in groupby(options, lambda o: (o.kind == "flag", methods_with(o))):
        controls = [dock[option.name] for option in run]
        for start in range(0, len(controls), 2 if is_flag else 1):
            form.wide(*controls[start : start + 2]) if is_flag else form.row(controls[start])
