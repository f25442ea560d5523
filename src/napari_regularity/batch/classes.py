"""The classes that the images of a run share, so that a label means the same in all of them.

They are learned once from a spread of the images, and kept in the output folder for a run that
goes on and for images that are added. Images with other channels form a set of their own.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from napari_regularity.batch.inputs import format_list
from napari_regularity.batch.manifest import RECORDS
from napari_regularity.batch.plan import BatchJob
from napari_regularity.batch.segment import BatchConfig, ClassSet, link_arguments, open_image
from napari_regularity.files.arguments import unpack_image
from napari_regularity.files.atomic import atomic_write
from napari_regularity.files.image import ImageFile
from napari_regularity.files.reading import load_if_small
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.methods.arguments import make_settings
from napari_regularity.pipeline.pipeline import Pipeline, learn_shared_classes
from napari_regularity.progress import Cancelled, map_threads, stage

_MAX_IMAGES = 8  # that one set of classes is learned from
_MAX_VALUES_HELD = 2**25  # of those images together; larger ones are sampled from their files


@dataclass(frozen=True)
class _Channels:
    """The channels that hold an image's texture. Their order does not matter."""

    count: int
    names: frozenset[str]

    @classmethod
    def of(cls, count: int, names: Sequence[str] | None) -> "_Channels":
        return cls(count, frozenset(name.casefold() for name in names or ()))

    def matches(self, other: "_Channels") -> bool:
        are_named = self.names and other.names
        return self.count == other.count and (not are_named or self.names == other.names)


@dataclass
class _Members:
    """The jobs that one set of classes will serve."""

    channels: _Channels
    class_set: ClassSet | None = None
    jobs: list[BatchJob] = field(default_factory=list)


def load_class_sets(out: Path, fingerprint: str) -> list[ClassSet]:
    """Load the classes that an earlier run with these settings has learned in an output folder."""
    sets: list[ClassSet] = []
    while (path := _classes_path(out, fingerprint, len(sets) + 1)).exists():
        warnings = path.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
        sets.append(ClassSet(len(sets) + 1, load_settings(path)["classes"], tuple(warnings)))
    return sets


def forget_class_sets(out: Path, fingerprint: str) -> None:
    """Delete the classes that these settings gave, so that they are learned anew."""
    for path in (out / RECORDS).glob(f"{fingerprint[:16]}.*.classes"):
        path.unlink()


def assign_class_sets(
    jobs: Sequence[BatchJob], config: BatchConfig, out: Path, notify: Callable[[str], None]
) -> dict[BatchJob, ClassSet | Exception]:
    """Return the classes for each job, learned if need be, or the error that it fails with."""
    stored = load_class_sets(out, config.fingerprint)
    groups = [
        _Members(_Channels.of(fitted.n_channels, fitted.origin.channel_names), each)
        for each in stored
        for fitted in [each.classes.fitted]
    ]
    assigned: dict[BatchJob, ClassSet | Exception] = {}
    with stage(0.0, 0.1):
        channels = map_threads(_read_channels, jobs)
    for job, own in zip(jobs, channels, strict=True):
        if isinstance(own, Exception):
            assigned[job] = own
            continue
        if not (group := next((each for each in groups if each.channels.matches(own)), None)):
            groups.append(group := _Members(own))
        group.channels = group.channels if group.channels.names else own
        group.jobs.append(job)
    number = len(stored)
    for group in sorted(groups, key=lambda group: -len(group.jobs)):
        try:
            if group.class_set is None:
                with stage(0.1, 1.0):
                    group.class_set = _learn(group.jobs, config, number + 1, out, notify)
                number += 1
            assigned |= dict.fromkeys(group.jobs, group.class_set)
        except (ValueError, OSError) as error:
            assigned |= dict.fromkeys(group.jobs, error)
    return assigned


def _classes_path(out: Path, fingerprint: str, number: int) -> Path:
    return out / RECORDS / f"{fingerprint[:16]}.{number}.classes"


def _make_pipeline(image: ImageFile, settings: Mapping[str, Any]) -> Pipeline:
    return Pipeline(*unpack_image(image, channel=settings.get("channel")))


def _read_channels(job: BatchJob) -> _Channels | Exception:
    try:
        source = _make_pipeline(open_image(job.ref, job.config), job.config.settings).source
        source = source.with_channel(job.config.settings.get("channel"))
    except Cancelled:
        raise
    except Exception as error:  # Whatever is wrong with one image, the others must finish.
        return error.with_traceback(None)
    return _Channels.of(len(source.channels), source.names_in_use)


def _learn(
    jobs: Sequence[BatchJob],
    config: BatchConfig,
    number: int,
    out: Path,
    notify: Callable[[str], None],
) -> ClassSet:
    """Learn and save classes from evenly spaced images, or from the next ones if all are blank."""
    n_spreads = math.ceil(len(jobs) / _MAX_IMAGES)
    failure: Exception = ValueError("No image can be read.")
    for start in range(n_spreads):
        pipelines, links = {}, []
        for job in (spread := jobs[(start + n_spreads // 2) % n_spreads :: n_spreads]):
            try:
                image = open_image(job.ref, job.config)
                links.append(link_arguments(image, config))
                is_held = len(spread) == 1 or image.data.size * len(spread) <= _MAX_VALUES_HELD
                image = load_if_small(image) if is_held else image
                pipelines[job.ref.title] = _make_pipeline(image, config.settings)
            except (ValueError, OSError) as error:
                failure = error
        if not pipelines:
            continue
        arguments = {k: v for k, v in config.settings.items() if k != "channel_axis"}
        arguments |= max(links, key=lambda link: bool(link["linked_axes"]))
        try:
            shared = learn_shared_classes(list(pipelines.values()), make_settings(**arguments))
            break
        except ValueError as error:
            failure = error
    else:
        raise failure
    class_set = ClassSet(number, shared.classes, tuple(shared.warnings))
    if number > 1:
        warning = "Its channels differ from those of other images, so it has other classes."
        class_set = replace(class_set, warnings=(warning, *class_set.warnings))
    path = _classes_path(out, config.fingerprint, number)
    with atomic_write(path.with_suffix(".txt")) as draft:
        draft.write_text("\n".join(class_set.warnings), encoding="utf-8")
    save_settings(path, {"classes": shared.classes})
    notify(
        f"Class set {number} was learned from {format_list(pipelines, _MAX_IMAGES)}. "
        f"{shared.reason}".strip()
    )
    return class_set
