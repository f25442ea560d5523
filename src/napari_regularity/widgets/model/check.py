"""The check by points: which point is next, what was answered, and the shares that follow."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from napari.utils.events import Event
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import QObject

from napari_regularity.batch.manifest import file_stamp
from napari_regularity.batch.points import points_table
from napari_regularity.batch.tables import TABLE
from napari_regularity.files.matching import match_checked
from napari_regularity.files.reading import ImageRef
from napari_regularity.legend import Legend
from napari_regularity.measurement.regions import Table
from napari_regularity.widgets.jobs.points import Survey, cut_out, survey_folder, survey_outcome
from napari_regularity.widgets.jobs.worker import Runner
from napari_regularity.widgets.layers.composite import shown_colours
from napari_regularity.widgets.layers.placement import selection_grid
from napari_regularity.widgets.layers.spotlight import Spotlight
from napari_regularity.widgets.model.entries import all_pixels, describe_inputs
from napari_regularity.widgets.model.study import Study, get_study
from napari_regularity.widgets.model.workspace import Workspace, get_workspace

_FOLLOW_MS = 400  # after the map has changed, so that painting comes first


class PointCheck:
    """Shows the points of the chosen image's map, or of a folder run's, and takes the answers.

    The study keeps the answers, each with its pixel. Nothing that learns ever reads them.
    """

    changed = Signal()

    def __init__(self, workspace: Workspace, study: Study) -> None:
        self._workspace, self._study = workspace, study
        self.runner, self.cutting = Runner(QObject()), Runner(QObject())
        self.shares: Table | None = None  # of `estimate_shares`, from `answers`
        self.answers: list[int] = []  # up to the first point that has none; 0 for a skipped one
        self._wants_all: bool | None = None  # None until the user chooses
        self._subject: object = None  # the map that the survey is of, or is being made of
        self._survey: Survey | None = None
        self._spotlight: Spotlight | None = None
        self._shown: int | None = None  # the point on the screen, counted as `answers` are
        self._cutouts: dict[int, np.ndarray] = {}
        for signal in (workspace.result_model.changed, workspace.brush.changed, study.changed):
            signal.connect(self.follow)
        for signal in (workspace.inputs.switched, workspace.inputs.edited):
            signal.connect(self.stop)
        workspace.labelled.connect(self._hide_results)
        study.loaded.connect(self._on_loaded)
        for runner in (self.runner, self.cutting):
            runner.failed.connect(self.stop)
        workspace.viewer.layers.events.removed.connect(self._on_layer_removed)
        self.follow()

    @property
    def is_running(self) -> bool:
        """Whether the user is being shown points."""
        return self._spotlight is not None

    @property
    def results(self) -> Path | None:
        """The folder that holds the results of the study's folder run, if it has finished."""
        out, folder = self._workspace.values_of("Texture study").get("out"), self._study.folder
        out = out if isinstance(out, Path) else folder and folder / "results"
        return out if out and self._study.current and (out / TABLE).exists() else None

    @property
    def covers_all(self) -> bool:
        """Whether the points lie on all images of the folder run, and not on the chosen one."""
        if self.results is None:
            return False
        current = self._workspace.inputs.current
        return bool(current and current.is_listed) if self._wants_all is None else self._wants_all

    def choose(self, *, covers_all: bool) -> None:
        """Go on to the points of all images, or of the chosen one."""
        self.stop()
        self._wants_all = covers_all
        self.follow()

    @property
    def n_images(self) -> int:
        """The number of images that the points lie on."""
        return len(self._survey.maps) if self._survey else 0

    @property
    def legend(self) -> Legend:
        """The classes that can be answered: those of the map, and any that the user has added."""
        listed, outcome = self._workspace.legend, self._workspace.outcome
        if self._survey and self._survey.refs:
            mapped = self._survey.legend
        else:
            mapped = outcome.legend.for_labels(outcome.names) if outcome else listed
        names = {n: name for n, name in listed.names.items() if name not in mapped.names.values()}
        return replace(mapped, names=names | dict(mapped.names), colours=listed.colours)

    def start(self) -> None:
        """Hide the map, and go to the first point that has no answer."""
        selection = self._workspace.inputs.selection(whole=True)
        self._workspace.result_model.up_to_date()
        self._find_map()
        if (outcome := self._workspace.outcome) and not self.covers_all:
            selection = outcome.request.selection
        viewer = self._workspace.viewer
        self._spotlight = Spotlight(viewer, selection, shows_cutouts=self.covers_all)
        self.follow()

    def stop(self) -> None:
        """Give the viewer back. The answers stay, and the check can go on later."""
        spotlight, self._spotlight, self._shown, self._cutouts = self._spotlight, None, None, {}
        if spotlight:
            self.cutting.cancel()
            spotlight.close()
            self.changed.emit()

    def answer(self, label: int) -> None:
        """Take the true class of the point on the screen, or 0 to skip it, and go to the next."""
        if self._shown != len(self.answers):  # No key counts for a point that is not in sight.
            return
        if label and label not in self.legend.names:
            raise ValueError(f"There is no class {label}. To add one, stop and go to Classes.")
        self._store(len(self.answers), label)

    def undo(self) -> None:
        """Take back the latest answer, and go to its point."""
        if self.is_running and self.answers:
            self._store(len(self.answers) - 1, None)

    def answered_points(self) -> Table:
        """Return the points with their answers, as the command ``shares`` reads them."""
        if not (survey := self._survey) or self.shares is None:
            raise ValueError("No point has an answer yet. Click Check by points.")
        legend = self.legend
        # The command knows a class that is on no map by its number alone.
        mapped = self.shares["label"][self.shares["map_share"] != 0]
        return points_table(
            survey.refs or [self._own_file()],
            [image.shape for image in survey.images],
            survey.points[survey.counter.labelled[: len(self.answers)]],
            [legend.name(n) if n in mapped else str(n or "") for n in self.answers],
        )

    def accuracy_text(self) -> str:
        """Return the map's accuracy with its interval, once a point has been answered."""
        assert self.shares is not None
        value, low, high = (100 * self.shares[f"accuracy{end}"][0] for end in ("", "_low", "_high"))
        return f"{value:.0f} % accurate (95 % interval: {np.floor(low):.0f} to {np.ceil(high):.0f})"

    def describe(self) -> str:
        """Return the sentences on this check for a paper, or "" if no point has an answer."""
        if self.runner.is_busy:
            raise ValueError("The answered points are being counted. Try again in a moment.")
        if self.shares is None:
            return ""
        count = np.count_nonzero(self.answers)
        where = f" on {self.n_images} images" if self.n_images > 1 else ""
        skipped = f" ({len(self.answers) - count} more were skipped)" if 0 in self.answers else ""
        return (
            f"The map was checked at {count} spatially balanced random points{where}{skipped}, "
            "which were classified by eye with the prediction hidden, and not used for training. "
            "Shares and areas were estimated from them, post-stratified by the mapped class and "
            "the distance from its border (Olofsson et al., 2014), with 95 % intervals. The map "
            f"was {self.accuracy_text()}."
        )

    def follow(self) -> None:
        """Bring the shares up to date. A new map is read only if there is a use for it."""
        try:
            subject, work = self._find_map()
        except ValueError:
            subject, work = None, None
            self.stop()
        files = {image.file for image, answers in self._study.answers.items() if answers}
        if work and not (
            self.is_running or (files if self.covers_all else self._own_file().title in files)
        ):
            work = None
        is_cancelled = not (self._survey or self.runner.is_busy)
        if subject != self._subject or (is_cancelled and self.is_running):
            self.runner.cancel()
            self._subject, self._survey, self._shown = work and subject, None, None
            if work:
                start = partial(self.runner.start, work, self._take_survey)
                self.runner.later(start, 0 if self.is_running else _FOLLOW_MS)
        self._update()

    def _find_map(self) -> tuple[object, Callable[[], Iterator[Survey]]]:
        """Return a value that changes with the map to check, and the job that surveys that map."""
        if self.covers_all and (folder := self.results):
            listed = [entry.stored for entry in self._study.entries]
            return (folder, file_stamp(folder / TABLE)), partial(survey_folder, folder, listed)
        outcome = self._workspace.outcome
        if not outcome or outcome.request.selection.layer is not self._workspace.inputs.image:
            raise ValueError("There is no map of this image to check. Click Segment first.")
        if outcome.request.selection.is_view:
            raise ValueError("A preview cannot be checked. Click Apply to all first.")
        assert self._workspace.inputs.current is not None
        grid = selection_grid(outcome.request.selection)
        pixels = all_pixels(self._workspace.inputs.current)
        work = partial(survey_outcome, outcome, grid, self._own_file().title, pixels)
        return (outcome.labels, outcome.corrected, grid), work

    def _own_file(self) -> ImageRef:
        """Return the file of the chosen image. One that came from none has an empty name."""
        assert self._workspace.inputs.current is not None
        stored = describe_inputs(self._workspace.inputs.current)
        return ImageRef(next(iter(stored.paths), Path()), stored.position)

    def _take_survey(self, survey: Survey) -> None:
        images = [match_checked(image, self._study.answers) for image in survey.images]
        self._survey, self._cutouts = replace(survey, images=images), {}
        self._update()

    def _store(self, number: int, label: int | None) -> None:
        survey = self._survey
        assert survey is not None
        image, pixel = survey.place(survey.counter.labelled[number])
        answers = dict(self._study.answers.get(survey.images[image], {}))
        if label is None:
            del answers[pixel]
        else:
            answers[pixel] = label, self.legend.custom_names.get(label, "")
        self._study.answers[survey.images[image]] = answers
        self._study.recovery.write_soon()
        self._update()

    def _update(self) -> None:
        self.answers, self.shares = [], None
        if survey := self._survey:
            legend, labelled = self.legend, survey.counter.labelled
            # A run may number its classes anew, so a name that is still in use counts first.
            labels = {name: n for n, name in legend.custom_names.items()}
            known = {
                (image, pixel): label if legend.name(label) == name else labels.get(name, label)
                for image, checked in enumerate(survey.images)
                for pixel, (label, name) in self._study.answers.get(checked, {}).items()
            }
            for number in labelled.tolist():
                if (label := known.get(survey.place(number))) is None:
                    break
                self.answers.append(label)
            if any(self.answers):
                answers = np.zeros(labelled[len(self.answers) - 1] + 1, np.uint8)
                answers[labelled[: len(self.answers)]] = self.answers
                table = survey.counter.estimate(answers, names=legend.names, ignored=legend.ignored)
                self.shares = table | {"area_unit": np.full(len(table["label"]), survey.area_unit)}
            if len(self.answers) == len(labelled):
                self.stop()
            self._show_next()
        self.changed.emit()

    def _show_next(self) -> None:
        survey, spotlight, number = self._survey, self._spotlight, len(self.answers)
        if not (survey and spotlight) or self._shown == number:
            return
        if not survey.refs:
            spotlight.show_pixel(survey.place(survey.counter.labelled[number])[1])
            self._shown = number
            return
        self._shown = number if number in self._cutouts else None
        if self._shown is not None:
            spotlight.show_cutout(self._cutouts[number])
        # The next picture is read while the user looks at this one.
        self._cutouts = {n: each for n, each in self._cutouts.items() if abs(n - number) < 2}
        ahead = range(len(survey.counter.labelled))[number : number + 2]
        if (missing := next((n for n in ahead if n not in self._cutouts), None)) is not None:
            image, pixel = survey.place(survey.counter.labelled[missing])
            inputs = self._workspace.inputs
            colours = shown_colours(inputs.viewer, inputs.image)
            cut = partial(cut_out, survey.sources[image], survey.maps[image], pixel, colours)
            self.cutting.start(lambda: [cut()], partial(self._take_cutout, missing))

    def _take_cutout(self, number: int, picture: np.ndarray) -> None:
        self._cutouts[number] = picture
        self._show_next()

    def _hide_results(self) -> None:
        if self._spotlight:
            self._spotlight.hide_others()

    def _on_loaded(self) -> None:
        self.stop()
        self._wants_all = self._subject = self._survey = None
        self.follow()

    def _on_layer_removed(self, event: Event) -> None:
        if self._spotlight and event.value is self._spotlight.cross:
            # Not now: napari may be going through a list of layers to remove.
            self._shown = None
            self.cutting.later(self.stop)


_checks: WeakKeyDictionary[Viewer, PointCheck] = WeakKeyDictionary()


def get_check(viewer: Viewer) -> PointCheck:
    """Return the one check of a viewer."""
    if viewer not in _checks:
        _checks[viewer] = PointCheck(get_workspace(viewer), get_study(viewer))
    return _checks[viewer]
