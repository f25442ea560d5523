"""Many images with one set of classes: stepping through them, and the project file."""

import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from weakref import WeakKeyDictionary

from napari.viewer import Viewer
from psygnal import Signal

from napari_regularity.batch.inputs import Membership, assign_groups, find_inputs, format_list
from napari_regularity.batch.outputs import FileReport
from napari_regularity.batch.pairing import find_label_files
from napari_regularity.files.atomic import PathLike
from napari_regularity.files.channels import ChannelSelection
from napari_regularity.files.matching import (
    describe_outdated,
    match_paintings,
)
from napari_regularity.files.project import (
    Answers,
    CheckedImage,
    Project,
    load_project,
    save_project,
)
from napari_regularity.files.reading import ImageRef, list_images
from napari_regularity.widgets.jobs.request import Learning, Mode
from napari_regularity.widgets.jobs.segmentation import count_of
from napari_regularity.widgets.layers.annotations import (
    make_labels_layer,
)
from napari_regularity.widgets.layers.composite import composite_layer, shown_colours
from napari_regularity.widgets.layers.file_metadata import (
    distinct_titles,
    layer_channel_axis,
)
from napari_regularity.widgets.layers.outputs import is_untouched, recolour, result_layers
from napari_regularity.widgets.layers.placement import check_calibration
from napari_regularity.widgets.model.corrections import Corrections
from napari_regularity.widgets.model.entries import (
    StudyEntry,
    all_pixels,
    describe_inputs,
    restore_inputs,
    source_files,
)
from napari_regularity.widgets.model.inputs import ImageInputs
from napari_regularity.widgets.model.painting import add_labels, bind_keys, paint, show_held
from napari_regularity.widgets.model.recovery import Recovery
from napari_regularity.widgets.model.workspace import Workspace, get_workspace


def _moved(path: Path, old: Path, new: Path) -> Path:
    """Return where a path is, if it has moved along with a folder from `old` to `new`."""
    try:
        return Path(os.path.normpath(new / os.path.relpath(path, old)))
    except ValueError:  # on another drive
        return path


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


class Study:
    """The list of images that share a workspace's classes, and their project file."""

    changed = Signal()
    loaded = Signal(str, list)  # what to say, and any warnings

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._inputs = workspace, workspace.inputs
        self._entries: list[StudyEntry] = []
        self.folder: Path | None = None
        self.path: Path | None = None  # of its project file
        # These are as typed, for every image that it opens.
        self.pixel_size = self.frame_interval = self.z_step = ""
        self.control = ""  # the group that the others are compared with, if one was chosen
        self.answers: dict[CheckedImage, Answers] = {}  # of the check by points
        self._seen: dict[Path, bytes] = {}  # a digest of each project, as it was opened or saved
        self._since = time.time()
        self.corrections = Corrections(workspace)
        self.recovery = Recovery(workspace, self.draft)
        workspace.inputs.changed.connect(self.changed)

    @property
    def entries(self) -> list[StudyEntry]:
        """The images of the folder or the project, and any other open one that is drawn on."""
        known = self._inputs.known
        self._entries = [e for e in self._entries if e.inputs is None or e.inputs in known]
        for image_inputs in (
            each for each in known if all(e.inputs is not each for e in self._entries)
        ):
            stored = describe_inputs(image_inputs)
            if same := [
                e
                for e in self._entries
                if e.inputs is None and not e.has_work and e.is_same(stored)
            ]:
                same[0].inputs, image_inputs.is_listed = image_inputs, True
            elif image_inputs.annotations.keys() & {"scribbles", "mask"}:
                self._entries.append(StudyEntry(stored, image_inputs))
        return list(self._entries)

    @property
    def current(self) -> StudyEntry | None:
        """The entry of the chosen image, if it is listed."""
        return next(
            (e for e in self.entries if e.inputs and e.inputs is self._inputs.current), None
        )

    def titles(self) -> list[str]:
        """Return what to call each entry. Files of one name are told apart by their folders."""
        return self._titles(self.entries)

    @staticmethod
    def _titles(entries: Sequence[StudyEntry]) -> list[str]:
        images = (entry.stored for entry in entries)
        return distinct_titles([(each.name, next(iter(each.paths), None)) for each in images])

    @property
    def channels(self) -> ChannelSelection:
        """The channels for further images: as in the chosen one, or else in a painted one."""
        known = [self._inputs.current, *(e.inputs for e in self.entries if e.is_painted)]
        return next(
            (image_inputs.channels for image_inputs in known if image_inputs), ChannelSelection()
        )

    def reading_arguments(self) -> dict[str, int]:
        """Return the `channel_axis` for further images, if it was chosen by hand."""
        current = self._inputs.current
        axis = current and layer_channel_axis(current.image) is None and current.channel_axis
        return {"channel_axis": axis} if type(axis) is int else {}

    def warnings(self) -> list[str]:
        """Return a warning if some images cannot be opened, and one if strokes are held back."""
        lost = [entry for entry in self.entries if entry.problem]
        texts = [f"{e.problem}{' Its strokes do not count.' if e.is_painted else ''}" for e in lost]
        warnings = [f"{' '.join(texts[:3])} Use Locate… under Study ▸ Images."] if lost else []
        if held := [e.stored.name for e in self.entries if e.stored.held and not e.problem]:
            warnings.append(f"Your work on {format_list(held, 3)} is held back. Open it to decide.")
        return warnings

    def open_folder(self, folder: PathLike, *, recursive: bool = False) -> None:
        """List the images of a folder beside those that are in use, and open the first.

        Its subfolders are the groups. If it is open already, the groups stay as they were edited.
        """
        folder = Path(folder).expanduser().absolute()
        images = list_images(find_inputs([folder], folder, recursive=recursive))
        label_files = find_label_files(images, [folder])
        images = [ref for ref in images if ref.path not in label_files]
        is_new = folder != self.folder
        groups = assign_groups(images, [folder]) if is_new else self.memberships(images)
        in_use = [entry for entry in self.entries if entry.has_work or entry.inputs]
        self._entries, self.folder = in_use, folder
        listed = self._list(map(StudyEntry.of_file, images))
        self.assign(groups)
        self.changed.emit()
        if self.current not in listed:
            self.open(listed[0])

    def rank(self, reports: Iterable[FileReport]) -> None:
        """Take in a folder run's images, and list them first in this order."""
        reports = [report for report in reports if report.ref]
        listed = self._list(StudyEntry.of_file(report.ref) for report in reports if report.ref)
        for entry, report in zip(listed, reports, strict=True):
            entry.confidence, entry.messages = report.confidence, report.messages
        self.changed.emit()

    def memberships(self, refs: Sequence[ImageRef]) -> dict[ImageRef, Membership]:
        """Return the group and the sample of each image: as listed, or else by its folders."""
        groups = assign_groups(refs, [self.folder] if self.folder else [])
        for ref, entry in zip(refs, self._find(map(StudyEntry.of_file, refs)), strict=True):
            if entry.stored.group:
                groups[ref] = Membership(entry.stored.group, entry.stored.group_sample)
        return groups

    def assign(self, groups: Mapping[ImageRef, Membership], *, only_new: bool = False) -> None:
        """Give listed images their group and sample, or with `only_new` those that have none."""
        entries = self._find(map(StudyEntry.of_file, groups))
        for entry, (group, sample) in zip(entries, groups.values(), strict=True):
            if not (only_new and entry.stored.group):
                entry.stored = replace(entry.stored, group=group, group_sample=sample)

    def _find(self, wanted: Iterable[StudyEntry]) -> list[StudyEntry]:
        """Return these entries, with the listed one in the place of each that is listed."""
        by_files = defaultdict[object, list[StudyEntry]](list)
        for entry in self.entries:
            by_files[source_files(entry.stored)].append(entry)
        return [
            next((e for e in by_files[source_files(new.stored)] if e.is_same(new.stored)), new)
            for new in wanted
        ]

    def _list(self, wanted: Iterable[StudyEntry]) -> list[StudyEntry]:
        listed, known = self._find(wanted), self.entries
        for image_inputs in (entry.inputs for entry in listed if entry.inputs):
            image_inputs.is_listed = True
        self._entries = list(dict.fromkeys([*listed, *known]))
        return listed

    def step(self, by: int) -> None:
        """Open the next or the previous image that can be opened, going round."""
        current = self.current
        entries = [entry for entry in self.entries if not entry.problem]
        if not entries:
            raise ValueError("Open a folder of images first.")
        self.open(
            entries[(entries.index(current) + by) % len(entries) if current in entries else 0]
        )

    def open(self, entry: StudyEntry) -> None:
        """Show an image in the place of the one that is shown, whose scribbles go on counting."""
        workspace, inputs, viewer = self._workspace, self._inputs, self._inputs.viewer
        self.corrections.take()
        before, held = self.current, inputs.annotations.get("scribbles")
        is_painting = held is not None and held is viewer.layers.selection.active
        colours = shown_colours(viewer, inputs.image) if inputs.image else ()
        image_inputs = entry.inputs or self._set_up(entry, is_new=not entry.stored.shape)
        for layer in (*image_inputs.images, *entry.corrected, *image_inputs.annotations.values()):
            if layer not in viewer.layers:
                viewer.add_layer(layer)
        entry.corrected = []
        if image_inputs.needs_colours and composite_layer(viewer, image_inputs.image) is None:
            is_alike = colours and max(colours) < len(image_inputs.offered())
            image_inputs.show_colours(viewer, colours if is_alike else None)
        inputs.take(image_inputs.image)
        if before is not None and before is not entry:
            self._put_away(before)
        viewer.reset_view()
        if is_painting and not workspace.learning.applied:
            paint(workspace, getattr(held, "selected_label", None))
        workspace.session.update_soon()
        self.changed.emit()

    def _set_up(self, entry: StudyEntry, *, is_new: bool, must_fit: bool = False) -> ImageInputs:
        """Give an entry its layers. With `must_fit`, an image of another shape is refused."""
        stored = entry.stored
        if is_new:
            typed = {"pixel_size": self.pixel_size, "frame_interval": self.frame_interval}
            typed["z_step"] = self.z_step
            stored = replace(stored, channels=self.channels, **typed)  # type: ignore[arg-type]
        try:
            image_inputs = restore_inputs(stored, self._inputs)
            pixels = all_pixels(image_inputs)
            if stored.paintings:
                stored = match_paintings(stored, pixels.shape, entry.fingerprint(pixels))
            shapes = {each.shape for each in stored.paintings} or {stored.shape}
            if must_fit and shapes.isdisjoint([(), pixels.shape]):
                raise ValueError(
                    f"{stored.name} had the shape {min(shapes)}, but this file has {pixels.shape}."
                )
        except (ValueError, OSError) as error:
            entry.problem = str(error)
            self.changed.emit()
            raise
        is_read = not (image_inputs.bands or image_inputs.image in self._inputs.viewer.layers)
        if is_read and entry in self._entries:  # files of one name differ in their folders
            *folders, _ = self._titles(self._entries)[self._entries.index(entry)].split("/")
            image_inputs.image.name += f" ({', '.join(folders)})" if folders else ""
        for role, packed in (("mask", stored.mask), ("scribbles", stored.scribbles)):
            if packed is not None:
                image_inputs.annotations[role] = make_labels_layer(pixels, role, packed.unpacked())
        entry.stored, entry.inputs, entry.problem = stored, image_inputs, ""
        self._inputs.adopt(image_inputs)
        if (layer := image_inputs.annotations.get("scribbles")) is not None:
            recolour(layer, self._workspace.brush.legend.colours)
            bind_keys(self._workspace, layer)
        return image_inputs

    def _put_away(self, entry: StudyEntry) -> None:
        """Take an image's layers out of the viewer.

        Only those that were worked on stay in memory.
        """
        viewer = self._inputs.viewer
        if (image_inputs := entry.inputs) is None or not image_inputs.is_listed:
            return
        results = result_layers(viewer, image_inputs.image).values()
        entry.corrected = [layer for layer in results if not is_untouched(layer)]
        show_held(self._workspace, image_inputs.whole(), None)
        for layer in dict.fromkeys([*image_inputs.layers, *results]):
            if layer in viewer.layers:
                viewer.layers.remove(layer)
        if not (entry.has_work or entry.corrected or "truth" in image_inputs.annotations):
            entry.stored = replace(describe_inputs(image_inputs, entry.stored), shape=())
            entry.inputs = entry.probed = None
            self._inputs.known.remove(image_inputs)

    def forget_scribbles(self, entry: StudyEntry) -> None:
        """Stop learning from an image's scribbles. A copy is kept for recovery."""
        self.recovery.set_aside()
        entry.stored = replace(entry.stored, scribbles=None)
        if entry.inputs and (layer := entry.inputs.annotations.pop("scribbles", None)) is not None:
            layer.visible = False
        self._inputs.announce()

    def decide(self, answer: str) -> None:
        """Answer "show", "use" or "discard" for what is held back from the chosen image."""
        entry = self.current
        if not (entry and entry.inputs and entry.stored.held):
            raise ValueError("Nothing is held back from this image.")
        painting, *others = entry.stored.held
        pixels = all_pixels(entry.inputs)
        show_held(self._workspace, pixels, painting if answer == "show" else None)
        if answer == "use":
            for role, packed in painting.by_role.items():
                add_labels(self._workspace, pixels, role, packed.unpacked())
        if answer != "show":
            entry.stored = replace(entry.stored, held=tuple(others))
            self._inputs.announce()

    def locate(self, entry: StudyEntry, path: PathLike) -> None:
        """Say where an image is now. Missing ones that moved along with it are found too."""
        path, others = Path(path).absolute(), [each for each in self.entries if each.problem]
        home = entry.stored.paths[0].parent if entry.stored.paths else path.parent
        for each in dict.fromkeys([entry, *others]):
            before = each.stored
            paths = [_moved(old, home, path.parent) for old in before.paths]
            if each is entry and path not in paths:
                paths[:1] = [path]
            if each is entry:
                self._move(each, tuple(paths))
            elif paths and all(new.exists() for new in paths):
                with suppress(ValueError, OSError):
                    self._move(each, tuple(paths))
        if self.folder and not self.folder.exists():
            self.folder = _moved(self.folder, home, path.parent)
        self.open(entry)

    def _move(self, entry: StudyEntry, paths: tuple[Path, ...]) -> None:
        """Give an entry other files, unless they have another shape or strokes of their own."""
        moved = StudyEntry(replace(entry.draft(self._inputs.known_classes())(), paths=paths))
        twins = [e for e in self.entries if e is not entry and e.is_same(moved.stored)]
        if any(twin.has_work for twin in twins):
            raise ValueError(f"{paths[0]} is in the study already, with its own strokes or mask.")
        self._set_up(moved, is_new=not entry.stored.shape, must_fit=True)
        if entry.inputs in self._inputs.known and entry.inputs:
            self._put_away(entry)
            self._inputs.known = [each for each in self._inputs.known if each is not entry.inputs]
        entry.stored, entry.inputs, entry.problem = moved.stored, moved.inputs, ""
        self._entries = [
            e for e in self._entries if e is entry or not (e in twins or e.inputs is entry.inputs)
        ]

    def calibrate(
        self,
        pixel_size: str | None = None,
        frame_interval: str | None = None,
        z_step: str | None = None,
    ) -> None:
        """Calibrate the chosen image, and with a listed one all the study's. "" takes it back."""
        check_calibration(self._inputs.selection(whole=True), frame_interval, z_step)
        current = self._inputs.current
        assert current is not None
        listed = [
            e.inputs for e in self.entries if e.inputs and e.inputs.is_listed and current.is_listed
        ]
        for image_inputs in dict.fromkeys([current, *listed]):
            results = result_layers(self._inputs.viewer, image_inputs.image).values()
            image_inputs.calibrate(
                pixel_size,
                frame_interval,
                z_step,
                [*results, *self._inputs.loose_layers(image_inputs)],
            )
        self.pixel_size, self.frame_interval = current.pixel_size, current.frame_interval
        self.z_step = current.z_step
        self._inputs.viewer.reset_view()
        self._workspace.result_model.refresh()
        self._inputs.announce()

    def save(self, path: PathLike) -> Project:
        """Write the project file, and return what it holds. Another window's work is spared."""
        path = Path(path).absolute()
        if (free := self.free_path(path)) != path:
            raise FileExistsError(
                f"Another window has saved {path.name} in the meantime, and its work would be "
                f"lost. Save under another name, such as {free.name}."
            )
        self._workspace.result_model.up_to_date()
        self.corrections.take()
        save_project(path, project := self.draft()())
        self.path, self._seen[path.resolve()] = path, _digest(path)
        self.recovery.note_saved(project)
        return project

    def free_path(self, path: Path) -> Path:
        """Return this path, or a new one beside it if someone else has saved there meanwhile."""
        if not path.is_file():
            return path
        if seen := self._seen.get(path.resolve()):
            is_free = seen == _digest(path)
        else:
            is_free = not self._since < path.stat().st_mtime <= time.time()
        others = (path.with_stem(f"{path.stem} {n}") for n in count(2))
        return path if is_free else next(each for each in others if not each.exists())

    def draft(self) -> Callable[[], Project]:
        """Return a function that gives the study as a project, and that any thread may call."""
        workspace, entries, image_inputs = self._workspace, self.entries, self._inputs.current
        if image_inputs is not None and self.current is None:
            entries.append(StudyEntry(describe_inputs(image_inputs), image_inputs))
        images = [entry.draft(self._inputs.known_classes()) for entry in entries]
        project = Project(
            settings=workspace.arguments(),
            legend=workspace.brush.legend if self._inputs.has_scribbles() else workspace.legend,
            keeps_classes=workspace.learning.mode is Mode.APPLY,
            keeps_strokes=workspace.learning.keeps_strokes,
            earlier=workspace.learning.extended,
            previous=workspace.previous if self._inputs.has_scribbles() else None,
            channels=self.channels,
            pixel_size=self.pixel_size,
            frame_interval=self.frame_interval,
            z_step=self.z_step,
            folder=self.folder,
            control=self.control,
            answers=dict(self.answers),
            current=next(
                (n for n, e in enumerate(entries) if image_inputs and e.inputs is image_inputs), 0
            ),
        )
        return lambda: replace(project, images=tuple(finish() for finish in images))

    def load(self, path: PathLike, *, is_recovered: bool = False) -> None:
        """Open a project in the place of this study, whose unsaved scribbles are set aside."""
        digest, project = _digest(Path(path)), load_project(path)
        workspace, inputs = self._workspace, self._inputs
        self._seen[Path(path).resolve()] = digest
        self.corrections.take()
        self.recovery.set_aside()
        for entry in self.entries:
            self.forget_scribbles(entry)
        self._entries = [StudyEntry(stored) for stored in project.images]
        for image_inputs in list(inputs.known):
            image_inputs.is_listed = False
            if image_inputs.image not in inputs.viewer.layers:
                inputs.known.remove(image_inputs)
        self.folder, self.path = project.folder, None if is_recovered else Path(path).absolute()
        self.pixel_size, self.frame_interval = project.pixel_size, project.frame_interval
        self.z_step = project.z_step
        self.control, self.answers = project.control, dict(project.answers)
        shown = self._entries[project.current : project.current + 1]
        for entry in list(self._entries):
            if entry.has_work or entry in shown or entry.stored.missing:
                with suppress(ValueError, OSError):  # the entry keeps its problem
                    self._set_up(entry, is_new=False)
        if ready := [entry for entry in (*shown, *self._entries) if not entry.problem]:
            self.open(ready[0])
        settings = project.settings if ready else {**project.settings, "channel": None}
        outdated = describe_outdated(project.images)
        workspace.previous = None if outdated else project.previous
        workspace.take_settings(settings, keep=project.keeps_classes)
        if project.earlier:
            workspace.set_learning(Learning(Mode.EXTEND, project.earlier))
        elif project.keeps_strokes and workspace.learning.applied:
            workspace.set_learning(replace(workspace.learning, keeps_strokes=True))
        workspace.brush.set_legend(project.legend.for_labels([1, 2, *project.legend.labels]))
        if workspace.is_painted:
            workspace.settings.update({"live": True})
        if is_recovered:
            self.recovery.take_over(Path(path))
        else:
            self.recovery.note_saved(project)
        self.changed.emit()
        painted = sum(entry.is_painted for entry in self._entries)
        warnings = [outdated] if outdated and project.keeps_classes else []
        text = f"Opened {count_of(len(self._entries), 'image')}, {painted} painted."
        self.loaded.emit(text, [*warnings, *self.warnings()])


_studies: WeakKeyDictionary[Viewer, Study] = WeakKeyDictionary()


def get_study(viewer: Viewer) -> Study:
    """Return the one study of a viewer."""
    if viewer not in _studies:
        _studies[viewer] = Study(get_workspace(viewer))
    return _studies[viewer]
