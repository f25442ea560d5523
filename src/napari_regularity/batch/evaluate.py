"""Compare a run's label files with their truths, image by image and all together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from napari_regularity.batch.inputs import format_list
from napari_regularity.batch.manifest import load_records
from napari_regularity.batch.outputs import RunSummary, replacing_table
from napari_regularity.batch.plan import BatchJob
from napari_regularity.batch.segment import BatchConfig, open_image, unpack_onto
from napari_regularity.batch.tables import write_own_table
from napari_regularity.files.alignment import OutsideImageError
from napari_regularity.files.annotations import read_labels
from napari_regularity.files.reading import ImageRef
from napari_regularity.measurement.assessment import (
    AmbiguousZeroError,
    Assessment,
    ConfusionCounts,
    ZeroMeaning,
    assess_counts,
    build_assessment,
    count_confusion,
    drop_labels,
    match_classes,
)
from napari_regularity.methods.registry import METHODS

ASSESSMENT = "assessment.csv"


@dataclass(frozen=True)
class RunAssessment:
    """The assessment of all images together, and the rows of assessment.csv."""

    whole: Assessment
    table: dict[str, list[object]]


class RunAssessor:
    """Counts each image's pixels as it comes, and reads the truths' numbers once for them all."""

    def __init__(self, config: BatchConfig, zero: ZeroMeaning) -> None:
        self._config, self._zero = config, zero
        self._classes = config.settings.get("classes")
        self._counts: dict[BatchJob, ConfusionCounts] = {}
        self._truth_names: dict[int, str] = {}
        self._has_nodata = False

    def add(self, job: BatchJob, labels: Path, truth: Path) -> None:
        """Count the pixels of one image's labels against its truth."""
        image = open_image(job.ref, job.config)
        known = (self._classes.names if self._classes else {}) | self._truth_names
        annotation = read_labels(truth, image, classes=known)
        self._has_nodata |= annotation.has_nodata
        scribbles = unpack_onto(job.config.scribbles, image) if job.config.scribbles else None
        predicted = read_labels(labels, like=image).data
        self._counts[job] = count_confusion(predicted, annotation.truth, scribbles=scribbles)
        self._truth_names |= annotation.names

    def result(self, names: Mapping[int, str]) -> RunAssessment | None:
        """Assess the images that were added, if any. `names` are those of the run's classes."""
        if not self._counts:
            return None
        method = METHODS[self._classes.fitted.settings.method] if self._classes else None
        ignored = self._classes.ignored if self._classes else ()
        whole, numbers = assess_counts(
            sum(self._counts.values(), Counter()),
            names,
            numbered=bool(method and method.needs_strokes),
            zero=self._zero,
            has_nodata=self._has_nodata,
            truth_names=self._truth_names,
            ignored=ignored,
        )
        by_job = {
            job: _renumber_truth(drop_labels(counts, ignored), numbers)
            for job, counts in self._counts.items()
        }
        if self._config.refit and len(by_job) > 1:
            by_job = {job: _pair_by_overlap(counts) for job, counts in by_job.items()}
            note = f"{whole.note} Each image's classes were paired with the truth by themselves."
            whole = build_assessment(sum(by_job.values(), Counter()), also=names, note=note.strip())
        labels = whole.classes["label"].tolist()
        true_names = {numbers[true]: n for true, n in self._truth_names.items() if true in numbers}
        tables = [("all", "", whole.table({**names, **true_names}))]
        for job, counts in by_job.items() if len(by_job) > 1 else ():
            if counts:
                report = build_assessment(counts, also=labels)
                tables.append((job.ref.title, job.name, report.table({**names, **true_names})))
        return RunAssessment(whole, _stack_tables(tables))


def assess_run(
    summary: RunSummary,
    jobs: Sequence[BatchJob],
    truths: Mapping[ImageRef, Path],
    assessor: RunAssessor,
    out: Path,
) -> RunSummary:
    """Write assessment.csv, and add its figures to the summary.

    It reads the label files, so that a truth can be given later, and corrections count.
    """
    names: dict[int, str] = {}
    errors, without_truth, records = [], [], load_records(out)
    for job, file in zip(jobs, summary.files, strict=True):
        if file.labels is None:
            continue
        columns = records[job.name].columns
        names |= {
            int(n or 0): str(x) for n, x in zip(columns["label"], columns["name"], strict=True)
        }
        if job.ref not in truths:
            without_truth.append(job.ref.title)
            continue
        try:
            assessor.add(job, file.labels, truths[job.ref])
        except OutsideImageError:
            without_truth.append(job.ref.title)
        except (ValueError, OSError) as error:
            errors.append(f"{job.ref.title} was not assessed. {error}")
    notes = [f"No truth was found for {format_list(without_truth)}."] if without_truth else []
    try:
        result = assessor.result(names)
    except ValueError as error:
        reason = str(error)
        if isinstance(error, AmbiguousZeroError):
            reason += " Say so with --truth-zero class, or --truth-zero unlabelled."
        return replace(summary, unassessed=(*errors, reason))
    if result is None:
        return replace(summary, unassessed=(*errors, *notes))
    with replacing_table(out, ASSESSMENT) as backups:
        write_own_table(out, ASSESSMENT, result.table)
    whole = result.whole
    figures = f"Against the truth: accuracy {whole.accuracy:.2%}, kappa {whole.kappa:.3f}."
    notes += [
        *backups,
        f"{figures} {whole.note} All figures are in {out / ASSESSMENT}".replace("  ", " "),
    ]
    return replace(summary, notes=(*summary.notes, *notes), assessment=whole, unassessed=(*errors,))


def _renumber_truth(counts: ConfusionCounts, numbers: Mapping[int, int]) -> ConfusionCounts:
    """Give the truth the numbers of the labels, and drop the pixels that it does not label."""
    return Counter({(numbers[t], label): n for (t, label), n in counts.items() if t in numbers})


def _pair_by_overlap(counts: ConfusionCounts) -> ConfusionCounts:
    """Give each label the number of its true class, or 0 if none is left for it."""
    pairs, paired = match_classes(counts), Counter[tuple[int, int]]()
    for (true, label), n in counts.items():
        paired[true, pairs.get(label, 0)] += n
    return paired


def _stack_tables(
    tables: Sequence[tuple[str, str, Mapping[str, list[object]]]],
) -> dict[str, list[object]]:
    stacked: dict[str, list[object]] = {key: [] for key in ("file", "results", *tables[0][2])}
    for file, name, table in tables:
        count = len(table["name"])
        columns: dict[str, Sequence[object]] = {
            "file": [file] * count,
            "results": [name] * count,
            **table,
        }
        for key, column in stacked.items():
            column += columns.get(key, [0] * count)
    return stacked
