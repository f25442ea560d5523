"""What a layer records of how it was made, under ``layer.metadata["napari-regularity"]``."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from importlib.metadata import version
from typing import Any

from napari_regularity.images.geometry import Georeference

PLUGIN = "napari-regularity"
MAIN_DOCK = "Segment texture"
VERSION = 1


def provenance_record(**facts: object) -> dict[str, object]:
    """Return a layer's record with these facts, which must be plain values."""
    return {"version": VERSION, "release": _release(), **facts}


def georeference_from_record(metadata: Mapping[str, Any]) -> Georeference | None:
    """Return the place on the map that a layer's metadata states, if any."""
    stated = metadata.get(PLUGIN, {}).get("georeference")
    return Georeference(**stated) if stated else None


def georeference_record(georeference: Georeference | None) -> dict[str, object]:
    """Return a place on the map as an entry of a record, or no entry for None."""
    return {"georeference": asdict(georeference)} if georeference else {}


@cache
def _release() -> str:
    return version(PLUGIN)
