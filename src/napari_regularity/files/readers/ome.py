"""What the XML of an OME-TIFF says of each of its images."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from tifffile import TiffFile, TiffPageSeries

from napari_regularity.files.image import UnreadableImage
from napari_regularity.images.geometry import Axis


@dataclass(frozen=True)
class OmeImage:
    name: str
    pixels: ElementTree.Element

    @property
    def planes(self) -> int:
        return math.prod(int(self.pixels.get(f"Size{name}", 1)) for name in "TZC")

    @property
    def channel_names(self) -> list[str | None]:
        return [c.get("Name") or c.get("Fluor") for c in self.pixels.iterfind("{*}Channel")]

    def axis(self, name: str) -> Axis:
        key, unit = ("TimeIncrement", "s") if name == "t" else (f"PhysicalSize{name.upper()}", "µm")
        return Axis.stated(name, self.pixels.get(key), self.pixels.get(f"{key}Unit", unit))

    def holds(self, series: TiffPageSeries, own_name: str) -> bool:
        page = next(page for page in series if page is not None)
        return any(
            int(data.get("IFD", 0)) == page.index
            and next((u.get("FileName") for u in data.iterfind("{*}UUID")), own_name)
            == page.parent.filename
            for data in self.pixels.iterfind("{*}TiffData")
        )


def stated_images(tiff: TiffFile) -> list[OmeImage]:
    if (root := _parsed(tiff)) is None:
        return []
    return [
        OmeImage(image.get("Name") or image.get("ID", "").replace(":", " "), pixels)
        for image in root.iterfind("{*}Image")
        for pixels in image.iterfind("{*}Pixels")
    ]


def images_of(tiff: TiffFile) -> list[OmeImage]:
    """One for each series, or none if the file is not OME. tifffile skips absent files' images."""
    stated = stated_images(tiff) if tiff.series[0].kind == "ome" else []
    if len(stated) in (0, len(tiff.series)):
        return stated
    root = _parsed(tiff)
    assert root is not None
    # A file that was renamed is still found by its UUID.
    own = [u.get("FileName") for u in root.iterfind(".//{*}UUID") if u.text == root.get("UUID")]
    for uuid in (u for image in stated for u in image.pixels.iterfind(".//{*}UUID")):
        if uuid.get("FileName") in own:
            uuid.set("FileName", tiff.filename)
    return [
        next((image for image in stated if image.holds(series, tiff.filename)), stated[0])
        for series in tiff.series
    ]


def metadata_elsewhere(path: Path, tiff: TiffFile) -> str | None:
    """The XML of a set whose files only point to it, in a companion file or in the first TIFF."""
    if not tiff.is_ome or "BinaryOnly" not in (tiff.ome_metadata or ""):
        return None
    root = _parsed(tiff)
    if root is None or (pointer := root.find("{*}BinaryOnly")) is None:
        return None
    holder = path.with_name(Path(pointer.get("MetadataFile") or "companion.ome").name)
    if not holder.is_file():
        raise UnreadableImage(
            f"its axes and pixel size are in {holder.name}, which is missing. Put it beside it."
        )
    if holder.suffix.lower() in (".ome", ".xml"):
        whole = ElementTree.parse(holder).getroot()
    else:
        with TiffFile(holder) as first:
            whole = ElementTree.fromstring(first.ome_metadata or "")
    # tifffile takes the file with the root's UUID to be the one that it has open.
    whole.attrib.pop("UUID", None)
    ElementTree.register_namespace("", whole.tag[1:].partition("}")[0])
    return ElementTree.tostring(whole, encoding="unicode")


def _parsed(tiff: TiffFile) -> ElementTree.Element | None:
    try:
        return ElementTree.fromstring(tiff.ome_metadata or "") if tiff.is_ome else None
    except ElementTree.ParseError:  # tifffile then reads the pages as they come
        return None
