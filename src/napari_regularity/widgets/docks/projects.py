"""Saving and opening the project file, for the docks that offer it."""

from collections.abc import Sequence
from pathlib import Path

from napari_regularity.files.atomic import PathLike
from napari_regularity.files.project import SUFFIX
from napari_regularity.widgets.docks.base import Dock
from napari_regularity.widgets.state.study import Study, study_of

PROJECT_FILES = f"Project, with its strokes (*{SUFFIX})"


class ProjectActions(Dock):
    @property
    def _study(self) -> Study:
        return study_of(self._viewer)

    def save_project(self, path: PathLike) -> None:
        """The images' paths, their strokes and masks, the classes, settings and calibration."""
        project, doubts = self._study.save(path), []
        if loose := [each.name for each in project.images if not (each.paths or each.sample)]:
            doubts.append(
                f"{', '.join(loose)} came from no file. To get its strokes back, have it open "
                "under that name, or save it and locate it."
            )
        if "classes" not in project.settings:
            doubts.append("To use it for a folder, click Segment and save it again.")
        painted = sum(each.strokes is not None for each in project.images)
        self.status.say(f"Saved {Path(path).name}, with the strokes of {painted} image(s).", doubts)

    def load_project(self, path: PathLike) -> None:
        self._study.load(path)

    def _project_suggestion(self) -> str:
        study, image = self._study, self._workspace.inputs.setup
        paths = [path.parent for entry in study.entries for path in entry.stored.paths[:1]]
        folder = study.folder or next(iter(paths), Path())
        name = folder.name if study.folder or image is None else image.image.name
        return str(study.path or folder / f"{name or 'study'}{SUFFIX}")

    def _ask_to_save_project(self) -> None:
        if path := self._ask_for_file(
            "Save the project", PROJECT_FILES, self._project_suggestion()
        ):
            self.save_project(path if path.lower().endswith(SUFFIX) else path + SUFFIX)

    def _ask_to_open_project(self) -> None:
        if path := self._ask_for_file("Open a project", PROJECT_FILES):
            self.load_project(path)

    def _on_project_loaded(self, text: str, doubts: Sequence[str]) -> None:
        self.status.say(text, doubts)
