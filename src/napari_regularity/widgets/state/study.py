"""Many images with one set of classes: stepping through them, and the project file."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.batch.inputs import find_inputs
from napari_regularity.batch.run import FileReport
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.channels import Channels
from napari_regularity.files.project import Project, load_project, save_project
from napari_regularity.files.reading import list_images
from napari_regularity.widgets.layers.outputs import is_untouched, recolour, results_of
from napari_regularity.widgets.run.request import Kept
from napari_regularity.widgets.state import brush
from napari_regularity.widgets.state.entries import Entry, described, files_of, set_up
from napari_regularity.widgets.state.recovery import Recovery
from napari_regularity.widgets.state.setup import Setup
from napari_regularity.widgets.workspace import Workspace, workspace_of


class Study:
    changed = Signal()
    loaded = Signal(str, list)  # what to say, and the doubts

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._inputs = workspace, workspace.inputs
        self._entries: list[Entry] = []
        self.folder: Path | None = None
        self.path: Path | None = None  # of its project file
        self.pixel_size = self.frame_interval = ""  # as typed, for every image that it opens
        self.recovery = Recovery(workspace, self._draft)
        workspace.inputs.changed.connect(self.changed)

    @property
    def entries(self) -> list[Entry]:
        """Those of its folder or its project, and any other open image that has strokes."""
        setups = self._inputs.setups
        self._entries = [e for e in self._entries if e.setup is None or e.setup in setups]
        for setup in (each for each in setups if all(e.setup is not each for e in self._entries)):
            stored = described(setup)
            if same := [
                e
                for e in self._entries
                if e.setup is None and not e.is_painted and e.is_same(stored)
            ]:
                same[0].setup, setup.is_listed = setup, True
            elif "scribbles" in setup.drawn:
                self._entries.append(Entry(stored, setup))
        return list(self._entries)

    @property
    def current(self) -> Entry | None:
        return next((e for e in self.entries if e.setup and e.setup is self._inputs.setup), None)

    @property
    def channels(self) -> Channels:
        """For further images: as in the chosen one, or else in a painted one."""
        setups = [self._inputs.setup, *(e.setup for e in self.entries if e.is_painted)]
        return next((setup.channels for setup in setups if setup), Channels())

    def doubts(self) -> list[str]:
        lost = [entry for entry in self.entries if entry.problem]
        texts = [f"{e.problem}{' Its strokes do not count.' if e.is_painted else ''}" for e in lost]
        return [f"{' '.join(texts[:3])} Use Locate… under Study ▸ Images."] if lost else []

    def open_folder(self, folder: PathLike, *, recursive: bool = False) -> None:
        folder = Path(folder).expanduser().absolute()
        found = list_images(find_inputs([folder], folder, recursive=recursive))
        kept = [entry for entry in self.entries if entry.is_painted or entry.setup]
        self._entries, self.folder = kept, folder
        listed = self._list(map(Entry.of_part, found))
        self.changed.emit()
        if self.current not in listed:
            self.open(listed[0])

    def rank(self, reports: Iterable[FileReport]) -> list[Entry]:
        """Take in a folder run's images, and list them first in this order."""
        reports = [report for report in reports if report.part]
        listed = self._list(Entry.of_part(report.part) for report in reports if report.part)
        for entry, report in zip(listed, reports, strict=True):
            entry.confidence = report.confidence
        self.changed.emit()
        return listed

    def _list(self, wanted: Iterable[Entry]) -> list[Entry]:
        known, by_files = self.entries, defaultdict[object, list[Entry]](list)
        for entry in known:
            by_files[files_of(entry.stored)].append(entry)
        listed = [
            next((e for e in by_files[files_of(new.stored)] if e.is_same(new.stored)), new)
            for new in wanted
        ]
        for setup in (entry.setup for entry in listed if entry.setup):
            setup.is_listed = True
        self._entries = list(dict.fromkeys([*listed, *known]))
        return listed

    def step(self, by: int) -> None:
        """To the next image that can be opened, going round."""
        current = self.current
        entries = [entry for entry in self.entries if not entry.problem]
        if not entries:
            raise ValueError("Open a folder of images first.")
        self.open(
            entries[(entries.index(current) + by) % len(entries) if current in entries else 0]
        )

    def open(self, entry: Entry) -> None:
        """In the place of the study's image that is shown, whose strokes go on counting."""
        workspace, inputs, viewer = self._workspace, self._inputs, self._inputs.viewer
        before, held = self.current, inputs.drawn.get("scribbles")
        is_painting = held is not None and held is viewer.layers.selection.active
        setup = entry.setup or self._set_up(entry, is_new=not entry.stored.shape)
        for layer in (*setup.images, *entry.corrected, *setup.drawn.values()):
            if layer not in viewer.layers:
                viewer.add_layer(layer)
        entry.corrected = []
        inputs.take(setup.image)
        if before is not None and before is not entry:
            self._put_away(before)
        viewer.reset_view()
        if is_painting and not workspace.kept:
            brush.paint(workspace, getattr(held, "selected_label", None))
        workspace.update_soon()
        self.changed.emit()

    def _set_up(self, entry: Entry, *, is_new: bool) -> Setup:
        stored = entry.stored
        if is_new:
            typed = {"pixel_size": self.pixel_size, "frame_interval": self.frame_interval}
            stored = replace(stored, channels=self.channels, **typed)  # type: ignore[arg-type]
        try:
            setup = set_up(stored, self._inputs)
        except (ValueError, OSError) as error:
            entry.problem = str(error)
            self.changed.emit()
            raise
        entry.setup, entry.problem = setup, ""
        self._inputs.adopt(setup)
        if (layer := setup.drawn.get("scribbles")) is not None:
            recolour(layer, self._workspace.classes.colours)
            brush.bind_keys(self._workspace, layer)
        return setup

    def _put_away(self, entry: Entry) -> None:
        """Its layers leave the viewer. Only those that the user has worked on stay in memory."""
        viewer = self._inputs.viewer
        if (setup := entry.setup) is None or not setup.is_listed:
            return
        results = results_of(viewer, setup.image).values()
        entry.corrected = [layer for layer in results if not is_untouched(layer)]
        for layer in dict.fromkeys([*setup.layers, *results]):
            if layer in viewer.layers:
                viewer.layers.remove(layer)
        if not (entry.is_painted or entry.corrected or setup.drawn.keys() - {"scribbles"}):
            entry.stored, entry.setup = replace(described(setup), shape=()), None
            self._inputs.setups.remove(setup)

    def forget_strokes(self, entry: Entry) -> None:
        self.recovery.set_aside()
        entry.stored = replace(entry.stored, strokes=None)
        if entry.setup and (layer := entry.setup.drawn.pop("scribbles", None)) is not None:
            layer.visible = False
        self._inputs.announce()

    def locate(self, entry: Entry, path: PathLike) -> None:
        """Other missing images that lie beside it are found too."""
        path, others = Path(path).absolute(), [each for each in self.entries if each.problem]
        for each in dict.fromkeys([entry, *others]):
            before = each.stored
            paths = [path.with_name(old.name) for old in before.paths]
            if each is entry and path not in paths:
                paths[:1] = [path]
            if each is entry or (paths and all(new.exists() for new in paths)):
                each.stored = replace(before, paths=tuple(paths))
                try:
                    self._set_up(each, is_new=not before.shape)
                except (ValueError, OSError):
                    each.stored = before
                    if each is entry:
                        raise
        if self.folder and not self.folder.exists():
            self.folder = path.parent
        self.open(entry)

    def calibrate(self, pixel_size: str | None = None, frame_interval: str | None = None) -> None:
        """The chosen image, and with a listed one all the study's. Empty text takes it back."""
        self._inputs.selection(whole=True)
        current = self._inputs.setup
        assert current is not None
        listed = [
            e.setup for e in self.entries if e.setup and e.setup.is_listed and current.is_listed
        ]
        for setup in dict.fromkeys([current, *listed]):
            results = results_of(self._inputs.viewer, setup.image).values()
            setup.calibrate(
                pixel_size, frame_interval, [*results, *self._inputs.loose_layers(setup)]
            )
        self.pixel_size, self.frame_interval = current.pixel_size, current.frame_interval
        self._inputs.viewer.reset_view()
        self._workspace.latest.refresh()
        self._inputs.announce()

    def save(self, path: PathLike) -> Project:
        self._workspace.latest.up_to_date()
        save_project(path, project := self._draft()())
        self.path = Path(path).absolute()
        self.recovery.note_saved(project)
        return project

    def _draft(self) -> Callable[[], Project]:
        workspace, entries, setup = self._workspace, self.entries, self._inputs.setup
        if setup is not None and self.current is None:
            entries.append(Entry(described(setup), setup))
        images = [entry.draft(self._inputs.known_classes()) for entry in entries]
        project = Project(
            settings=workspace.arguments(),
            names=workspace.classes.all_names,
            colours=dict(workspace.classes.colours),
            keeps_classes=workspace.kept is not None,
            earlier=workspace.earlier.classes if workspace.earlier else None,
            channels=self.channels,
            pixel_size=self.pixel_size,
            frame_interval=self.frame_interval,
            folder=self.folder,
            current=next((n for n, e in enumerate(entries) if setup and e.setup is setup), 0),
        )
        return lambda: replace(project, images=tuple(finish() for finish in images))

    def load(self, path: PathLike, *, is_recovered: bool = False) -> None:
        """In the place of this study, whose unsaved strokes are set aside to be offered back."""
        project, workspace, inputs = load_project(path), self._workspace, self._inputs
        self.recovery.set_aside()
        for entry in self.entries:
            self.forget_strokes(entry)
        self._entries = [Entry(stored) for stored in project.images]
        for setup in list(inputs.setups):
            setup.is_listed = False
            if setup.image not in inputs.viewer.layers:
                inputs.setups.remove(setup)
        self.folder, self.path = project.folder, None if is_recovered else Path(path).absolute()
        self.pixel_size, self.frame_interval = project.pixel_size, project.frame_interval
        shown = self._entries[project.current : project.current + 1]
        for entry in list(self._entries):
            if entry.is_painted or entry in shown or entry.stored.missing:
                with suppress(ValueError, OSError):  # the entry keeps its problem
                    self._set_up(entry, is_new=False)
        if ready := [entry for entry in (*shown, *self._entries) if not entry.problem]:
            self.open(ready[0])
        code = f"classes = load_project({str(Path(path).absolute())!r})"
        settings = project.settings if ready else {**project.settings, "channel": None}
        workspace.take_settings(settings, f"{code}.settings['classes']", keep=project.keeps_classes)
        workspace.earlier = Kept(project.earlier, f"{code}.earlier") if project.earlier else None
        workspace.latest.claim_list()
        workspace.classes.replace(project.names, project.colours)
        if workspace.is_painted:
            workspace.settings.update({"live": True})
        if is_recovered:
            self.recovery.take_over(Path(path))
        else:
            self.recovery.note_saved(project)
        self.changed.emit()
        painted = sum(entry.is_painted for entry in self._entries)
        self.loaded.emit(f"Opened {len(self._entries)} image(s), {painted} painted.", self.doubts())


_studies: WeakKeyDictionary[Viewer, Study] = WeakKeyDictionary()


def study_of(viewer: Viewer) -> Study:
    if viewer not in _studies:
        _studies[viewer] = Study(workspace_of(viewer))
    return _studies[viewer]
