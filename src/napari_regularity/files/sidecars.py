"""The files beside an image that place it on the map, or say which of its pixels are missing."""

import os
from pathlib import Path
from xml.etree import ElementTree

_AUX = ".aux.xml"


def world_files(path: Path) -> list[Path]:
    """Named as GDAL looks for them: a.tfw, a.tifw or a.wld for a.tif."""
    kind = path.suffix[1:]
    endings = [f".{kind[0]}{kind[-1]}w", f".{kind}w"] if kind else []
    return _existing(path, [path.stem + ending for ending in (*endings, ".wld")])


def projection_files(path: Path) -> list[Path]:
    return _existing(path, [f"{path.stem}.prj"])


def sidecars(path: Path) -> list[Path]:
    """Those that change how the image is read."""
    others = (".rpb", "_rpc.txt")
    aux = [file for file in _existing(path, [path.name + _AUX]) if substance(file)]
    names = [f"{path.name}.msk", *(path.stem + ending for ending in others)]
    # MapInfo's, and not a table of measurements.
    tabs = [file for file in _existing(path, [f"{path.stem}.tab"]) if _starts_with(file, b"!table")]
    return [*world_files(path), *projection_files(path), *aux, *tabs, *_existing(path, names)]


def _starts_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(start)).lower() == start


def needs_gdal(path: Path) -> bool:
    """Whether sidecars give the image a place or a mask, which only GDAL can read."""
    stated = (b"<SRS", b"<GeoTransform", b"<GCPList", b"<NoDataValue", b"NODATA_VALUES")
    return any(
        any(word in substance(file) for word in stated)
        if is_aux(file)
        else file.suffix.lower() != ".prj"
        for file in sidecars(path)
    )


def is_aux(path: Path) -> bool:
    return path.name.lower().endswith(_AUX)


def substance(aux: Path) -> bytes:
    """An ``.aux.xml`` without the statistics that QGIS adds whenever it shows the image."""
    try:
        root = ElementTree.parse(aux).getroot()
    except ElementTree.ParseError:
        return aux.read_bytes()
    return ElementTree.tostring(root) if _pruned(root) else b""


def _pruned(element: ElementTree.Element) -> bool:
    """Remove the statistics, and say whether anything is left."""
    if element.tag == "Histograms" or element.get("key", "").startswith("STATISTICS_"):
        return False
    element[:] = [child for child in element if _pruned(child)]
    element.text, element.tail = (element.text or "").strip(), None
    return bool(len(element) or element.text or element.tag == "GCP")


def _existing(path: Path, names: list[str]) -> list[Path]:
    """With endings in either case. By text, since this runs for every file of a folder."""
    whole, stem = str(path), path.stem
    start = whole[: len(whole) - len(path.suffix)]
    endings = [name[len(stem) :] for name in names]
    spellings = dict.fromkeys(start + e for own in endings for e in (own, own.lower(), own.upper()))
    found = {name.lower(): name for name in spellings if os.access(name, os.F_OK)}
    return list(map(Path, found.values()))
