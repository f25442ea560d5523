"""How GDAL's readers learn a result's place on the map, and the names of its classes."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import tifffile

from napari_regularity.files.readers.geotiff import GEO_TAGS, rasterio
from napari_regularity.files.writers.legend import Legend
from napari_regularity.images.geometry import Georeference

Tag = tuple[Any, ...]  # as tifffile takes it


def geotiff_tags(georeference: Georeference) -> tuple[list[Tag], bool]:
    """The TIFF tags in which GDAL states this place, and whether they hold its CRS whole.

    GDAL itself does not write the results, since it can close a file on a full disk in silence.
    """
    gdal = rasterio()
    place: dict[str, object] = {"crs": georeference.crs}
    if georeference.transform:
        place["transform"] = gdal.Affine(*georeference.transform[:6])
    if georeference.gcps:
        place["gcps"] = [gdal.control.GroundControlPoint(*p) for p in georeference.gcps]
    if georeference.rpcs:
        place["rpcs"] = gdal.rpc.RPC(**georeference.rpcs)
    warnings.filterwarnings(
        "ignore", category=gdal.errors.NotGeoreferencedWarning, module="rasterio"
    )
    with gdal.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        content = memory.read()
    with gdal.MemoryFile(content) as memory, memory.open() as scene:
        found = scene.crs or scene.gcps[1]
    is_whole = not georeference.crs or found == gdal.crs.CRS.from_user_input(georeference.crs)
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        return [tag.astuple() for tag in tiff.pages.first.tags if tag.code in GEO_TAGS], is_whole


def names_as_metadata(names: Mapping[int, str]) -> str:
    """The content of GDAL's TIFF tag, which is ASCII and which GDAL escapes twice."""
    items = (
        f'<Item name="CLASS_{label}" sample="0">{escape(escape(name))}</Item>'
        for label, name in names.items()
    )
    return f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode(
        "ascii", "xmlcharrefreplace"
    ).decode()


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def sidecar_content(crs: str | None, legend: Legend | None) -> bytes | None:
    """For what a GeoTIFF cannot hold: some coordinate systems, and the names in QGIS's legend."""
    root = ElementTree.Element("PAMDataset")
    if crs:
        ElementTree.SubElement(root, "SRS").text = rasterio().crs.CRS.from_user_input(crs).to_wkt()
    if legend and legend.has_own_names:
        band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
        names = ElementTree.SubElement(band, "CategoryNames")
        for label in range(max(legend.names) + 1):
            ElementTree.SubElement(names, "Category").text = legend.names.get(label, "")
    return ElementTree.tostring(root, encoding="utf-8") if len(root) else None


def crs_name(crs: str) -> str:
    """How GeoJSON names a coordinate system for GDAL and QGIS: by its code, or else in full."""
    authority = rasterio().crs.CRS.from_user_input(crs).to_authority(confidence_threshold=100)
    return "urn:ogc:def:crs:{}::{}".format(*authority) if authority else crs
