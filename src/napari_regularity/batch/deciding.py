"""A method that chooses for itself does so once for a folder, so that a class means one thing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from napari_regularity.batch.plan import Job
from napari_regularity.batch.records import RECORDS
from napari_regularity.batch.segmenting import Recipe, open_image, segment_image
from napari_regularity.files.settings import load_settings, save_settings
from napari_regularity.methods.table import METHODS
from napari_regularity.pipeline.result import Segmentation
from napari_regularity.progress import Cancelled, stage


def chooses(settings: Mapping[str, object]) -> bool:
    method = METHODS.get(str(settings.get("method")))
    return bool(method and method.chooses)


def decided(recipe: Recipe, jobs: Sequence[Job], out: Path) -> tuple[Recipe, list[str]]:
    """With the classes of the first image that gives any, and notes on them.

    They are kept in the output folder, for a run that goes on and for images that are added.
    """
    if recipe.has_classes or not chooses(recipe.settings):
        return recipe, []
    path = out / RECORDS / f"{recipe.fingerprint[:16]}.classes"
    notes = []
    if not (path.exists() and any(job.is_finished for job in jobs)):
        if (first := _first_result(recipe, jobs)) is None:
            return recipe, []
        title, result = first
        save_settings(path, result)
        notes = [
            " ".join(
                [f"The classes of {title} serve all images.", result.reason, *result._calls_to_act]
            )
        ]
    given = {key: value for key, value in recipe.settings.items() if key == "channel_axis"}
    return replace(recipe, settings=load_settings(path) | given), notes


def _first_result(recipe: Recipe, jobs: Sequence[Job]) -> tuple[str, Segmentation] | None:
    for job in jobs:
        try:
            with stage(0.0, 0.0):
                result = segment_image(open_image(job, recipe), recipe).result
        except Cancelled:
            raise
        except Exception:  # the run will say what is wrong with it
            continue
        assert isinstance(result, Segmentation)
        return job.part.title, result
    return None
