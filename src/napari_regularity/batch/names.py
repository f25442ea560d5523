"""What to call each image's results."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from napari_regularity.batch.records import Record, stamp
from napari_regularity.files.atomic import shortened
from napari_regularity.files.readers.store import is_bare_array
from napari_regularity.files.reading import Part

_LONGEST = 255 - len("_regularity.tif.aux.xml")


def output_names(name: str, source: Path, *, geojson: bool) -> dict[str, str]:
    """The file name of each kind of result."""
    suffix = ".ome.zarr" if source.is_dir() and not is_bare_array(source) else ".tif"
    return {
        "labels": f"{name}_labels{suffix}",
        "regularity": f"{name}_regularity{suffix}",
        "overlay": f"{name}_overlay.png",
    } | ({"outlines": f"{name}_outlines.geojson"} if geojson else {})


def name_results(
    parts: Sequence[Part], out: Path, records: Mapping[str, Record]
) -> dict[Part, str]:
    """A name for each image that no other has, even where file names ignore case.

    An image keeps the name that an earlier run gave it, also after its folder was moved.
    """
    known = {(record.path(out), record.position): name for name, record in records.items()}
    gone = {
        (path.name, position, *records[name].source_stamp): name
        for (path, position), name in known.items()
        if not path.exists()
    }
    names = {}
    for part in parts:
        name = known.pop((part.path, part.position), None)
        if name is None and gone:
            name = gone.pop((part.path.name, part.position, *stamp(part.path, *part.files)), None)
        if name is None and not part.shares_file:  # as when the release before knew no positions
            name = known.pop((part.path, ""), None)
        if name is not None:
            names[part] = name

    taken = {name.casefold() for name in records}
    inputs = (file for part in parts for file in (part.path, *part.files, *part.needs))
    inputs_here = {file.name.casefold() for file in inputs if file.parent == out}
    waiting = [part for part in parts if part not in names]
    for attempt in itertools.count():
        if not waiting:
            break
        offers = {
            part: shortened(_offer(part, attempt, number), _LONGEST)
            for number, part in enumerate(waiting)
        }
        counts = Counter(name.casefold() for name in offers.values())
        for part, name in offers.items():
            outputs = {f.casefold() for f in output_names(name, part.path, geojson=True).values()}
            key = name.casefold()
            if counts[key] == 1 and key not in taken and not outputs & inputs_here:
                names[part] = name
                taken.add(key)
        waiting = [part for part in waiting if part not in names]
    return {part: names[part] for part in parts}


def _offer(part: Part, attempt: int, number: int) -> str:
    """Ever longer names: a, a_tif, day1_a, day1_a_tif, plate_day1_a, ..., and at last a number."""
    # A position's name comes from inside a file, and may hold anything.
    position = [re.sub(r"[^\w+-]+", "_", part.position).strip("_")] if part.shares_file else []
    depth, with_suffix = divmod(attempt, 2)
    if depth > 4:
        return "_".join([part.stem, *position, str(attempt - 9 + number)])
    folders = part.path.parent.parts[1:][-depth:] if depth else ()
    own = part.path.name.replace(".", "_") if with_suffix and part.joins != "bands" else part.stem
    return "_".join([*folders, own, *position])
