"""What a run tells of each image, and of all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_regularity.files.reading import Part
from napari_regularity.measurement.assess import Assessment


@dataclass(frozen=True)
class FileReport:
    """News of image `number` of `total`, counted from 1. "kept" means finished earlier."""

    path: Path
    number: int
    total: int
    status: Literal["started", "done", "kept", "failed"]
    messages: tuple[str, ...] = ()  # the warnings, or why it failed
    position: str = ""  # where a file or a set of files holds several images
    confidence: float | None = None  # the mean over its labelled pixels, from 0 to 1
    labels: Path | None = None
    part: Part | None = None  # for `read_image`

    @property
    def title(self) -> str:
        return Part(self.path, self.position).title


@dataclass(frozen=True)
class Summary:
    files: tuple[FileReport, ...]
    table: Path | None  # None if no image has results
    notes: tuple[str, ...]
    assessment: Assessment | None = None  # of all images together, if a truth was given
    unassessed: tuple[str, ...] = ()  # why a truth could not be used

    @property
    def failed(self) -> tuple[FileReport, ...]:
        return tuple(file for file in self.files if file.status == "failed")

    @property
    def least_confident(self) -> tuple[FileReport, ...]:
        """The images that have results, the least confident first."""
        finished = (file for file in self.files if file.status != "failed")
        return tuple(sorted(finished, key=lambda f: 2 if f.confidence is None else f.confidence))
