"""Small files as instruments lay them out, for formats that no library here writes."""

import json
import struct

import imagecodecs
import pydicom
import tifffile


def ome_set(folder, images, *, pointer=False, **options):
    """`images` maps a name to its planes in time, each of which gets a file of its own."""
    files = {
        f"{name}_t{t}.ome.tif": p for name, stack in images.items() for t, p in enumerate(stack)
    }
    body = ""
    for number, (name, stack) in enumerate(images.items()):
        height, width = stack[0].shape
        body += (
            f'<Image ID="Image:{number}" Name="{name}"><Pixels ID="Pixels:{number}" Type="uint8" '
            f'DimensionOrder="XYCZT" SizeX="{width}" SizeY="{height}" SizeC="1" SizeZ="1" '
            f'SizeT="{len(stack)}" PhysicalSizeX="{number + 1}" PhysicalSizeY="3">'
        )
        for t in range(len(stack)):
            file = f"{name}_t{t}.ome.tif"
            body += f'<TiffData FirstT="{t}" PlaneCount="1"><UUID FileName="{file}">{file}</UUID>'
            body += "</TiffData>"
        body += "</Pixels></Image>"

    def xml(uuid, content):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{uuid}">{content}</OME>'

    if pointer:
        (folder / "set.companion.ome").write_text(xml("set", body))
        body = '<BinaryOnly MetadataFile="set.companion.ome" UUID="set"/>'
    for name, plane in files.items():
        tifffile.imwrite(
            folder / name, plane, description=xml(name, body), metadata=None, **options
        )
    return [folder / name for name in files]


def micromanager(path, planes, **summary):
    """`planes` maps (channel, slice, frame, position) to uint8 pixels, 0.25 µm a side.

    Frame t was taken after t² seconds.
    """
    stated = json.dumps({"MicroManagerVersion": "2.0.3", **summary}).encode()
    stated += b" " * (-len(stated) % 4)
    content = bytearray(40) + stated
    resolution, notes = len(content), len(content) + 8
    content += struct.pack("<II", 40_000, 1)
    for key in planes:
        content += json.dumps({"ElapsedTime-ms": 1000 * key[2] ** 2}).encode().ljust(31) + b"\0"
    first, index = len(content), b""
    for number, (key, plane) in enumerate(planes.items(), 1):
        index += struct.pack("<5I", *key, len(content))
        start = len(content) + 162
        height, width = plane.shape
        longs = {256: width, 257: height, 273: start, 278: height, 279: plane.size}
        tags = [(code, 4, 1, value) for code, value in longs.items()]
        tags += [(code, 3, 1, v) for code, v in {258: 8, 259: 1, 262: 1, 277: 1, 296: 3}.items()]
        tags += [
            (282, 5, 1, resolution),
            (283, 5, 1, resolution),
            (51123, 2, 32, notes + 32 * (number - 1)),
        ]
        content += b"\x0d\0" + b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags))
        content += struct.pack("<I", (start + plane.size) * (number < len(planes)))
        content += plane.tobytes()
    header = (first, 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(stated))
    content[:40] = b"II*\0" + struct.pack("<9I", *header)
    path.write_bytes(content + struct.pack("<II", 3453623, len(planes)) + index)
    return path


def czi(path, tiles, *, zstd=False, claim=None, times=None):
    """`tiles` are (the start along some of STCMYX; uint16 pixels; a pyramid's factor)."""

    def segment(name, data):
        return struct.pack("<16sqq", name, len(data), len(data)) + data

    content, entries = bytearray(544), b""
    for start, pixels, factor in tiles:
        sizes = dict(zip("YX", claim or pixels.shape, strict=True))
        entry = struct.pack("<2siqiiB5xi", b"DV", 1, len(content), 0, 6 * zstd, factor > 1, 6)
        for code in "XYCTSM":
            stored = sizes.get(code, 1)
            size = stored * factor if code in sizes else 1
            entry += struct.pack("<4siifi", code.encode(), start.get(code, 0), size, 0, stored)
        data = pixels.astype("<u2").tobytes()
        if zstd:
            data = b"\3\1\1" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        head = (struct.pack("<iiq", 0, 0, len(data)) + entry).ljust(256, b"\0")
        content += segment(b"ZISRAWSUBBLOCK", head + data)
        entries += entry
    xml = (
        b'<ImageDocument><Metadata><Information><Image><Dimensions><Channels><Channel Name="DAPI"/>'
        b'<Channel Name="GFP"/></Channels><S><Scenes><Scene Index="0" Name="A1"/>'
        b'<Scene Index="1" Name="B2"/></Scenes></S></Dimensions></Image></Information><Scaling>'
        b'<Items><Distance Id="X"><Value>2E-07</Value></Distance><Distance Id="Y">'
        b"<Value>4E-07</Value></Distance></Items></Scaling></Metadata></ImageDocument>"
    )
    metadata = len(content)
    content += segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    attachments = 0
    if times:
        stamps = struct.pack(f"<ii{len(times)}d", 8 + 8 * len(times), len(times), *times)
        entry = struct.pack("<2s10xqi16x8s80s", b"A1", len(content), 0, b"CZTIMS", b"TimeStamps")
        head = (struct.pack("<i12x", len(stamps)) + entry).ljust(256, b"\0")
        content += segment(b"ZISRAWATTACH", head + stamps)
        attachments = len(content)
        content += segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    header = struct.pack("<i44xiqqiq", 1, 0, len(content), metadata, 0, attachments)
    content[:544] = segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    content += segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(tiles)) + entries)
    path.write_bytes(content)
    return path


def lif(path, pixels, *, colour=False):
    """uint8 (tiles, channels, rows, columns), 0.5 µm a pixel. Colour is stored as BGR samples."""
    tiles, channels, height, width = pixels.shape
    step, apart = (channels, 1) if colour else (1, height * width)
    named = {3: "Blue", 2: "Green", 1: "Red"}.items() if colour else [(0, "Green"), (0, "Red")]
    strides = (1, width, step), (2, height, step * width), (10, tiles, pixels[0].size)
    pixels = pixels[:, ::-1].transpose(0, 2, 3, 1) if colour else pixels
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="8" Min="0"'
        f' NameOfMeasuredQuantity="" Max="255" Unit="" LUTName="{name}" IsLUTInverted="0"'
        f' BitInc="0" BytesInc="{number * apart}"/>'
        for number, (tag, name) in enumerate([*named][:channels])
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{code}" NumberOfElements="{count}" Origin="0" Unit="m"'
        f' Length="{(count - 1) * 5e-7}" BitInc="0" BytesInc="{stride}"/>'
        for code, count, stride in strides
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="scan"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{pixels.size}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, pixels.size, 0x2A, 1) + b"M\0"
    path.write_bytes(head + block + pixels.tobytes())
    return path


def dicom(path, pixels, *, depth=0.0, series="1.2.3", syntax=None, **attributes):
    """Rows 0.5 mm and columns 0.8 mm apart."""
    file = pydicom.Dataset()
    file.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize)
    file.SOPClassUID, file.SeriesInstanceUID = pydicom.uid.CTImageStorage, series
    file.ImageOrientationPatient, file.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [0, 0, depth]
    file.PixelSpacing = [0.5, 0.8]
    file.update(attributes)
    if syntax == "lossless":
        unsigned = pixels.view(f"u{pixels.itemsize}")
        file.PixelData = pydicom.encaps.encapsulate([imagecodecs.ljpeg_encode(unsigned)])
        file.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    elif syntax:
        file.compress(syntax)
    file.save_as(path, enforce_file_format=True)
    return path
