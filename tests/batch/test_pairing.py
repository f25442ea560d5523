"""Which file of masks, truths, strokes or labels goes with which image."""

from pathlib import Path

import pytest

from napari_regularity.batch.pairing import pair_files
from napari_regularity.files.reading import ImageRef


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pairs(images, files, given=None):
    """The file for each image, or "-". Without `given`, each file is given by itself."""
    for name in f"{images} {files}".split():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    refs = [ImageRef(Path(name).absolute()) for name in images.split()]
    found = pair_files(refs, "mask", (given or files).split())
    return " ".join(
        found[r].relative_to(Path.cwd()).as_posix() if r in found else "-" for r in refs
    )


@pytest.mark.parametrize(
    ("images", "files", "given", "expected"),
    [
        ("a.tif b.tif", "b_mask.png a_mask.png", None, "a_mask.png b_mask.png"),
        ("a.tif b.tif", "one.png two.png", None, "one.png two.png"),
        ("a.tif b.tif", "a_mask.png two.png", None, "a_mask.png two.png"),
        ("a.tif b.tif", "dish.png", None, "dish.png dish.png"),
        ("a.png b.png", "b_mask.png", None, "- b_mask.png"),
        ("a.tif", "b_mask.png", None, "b_mask.png"),
        ("a.tif a_2.tif", "m/A-2.png m/a_truth.png m/mask_a.png", "m", "m/mask_a.png m/A-2.png"),
        ("a.tif", "a.png a_cp_masks.png", ".", "a.png"),
        ("i/d1/a.tif i/d2/a.tif", "m/d1/a.tif", "m", "m/d1/a.tif -"),
        ("i/d1/a.tif i/d2/a.tif", "m/d2/a.tif", None, "- m/d2/a.tif"),
        ("i/d1/a.tif i/d2/b.tif", "m/d2/a.tif m/d2/b.tif", "m", "- m/d2/b.tif"),
        ("i/d1/a.tif i/d2/a.tif", "m/d2_a_mask.tif m/d1_a.tif", "m", "m/d1_a.tif m/d2_a_mask.tif"),
        ("d1/i/a.tif d2/i/a.tif", "d1/masks/a.png", ".", "d1/masks/a.png -"),
        ("d1/a.tif d2/a.tif", "d1/a_mask.tif", ".", "d1/a_mask.tif -"),
        ("d1/a.tif d1/old/a.tif", "m/d1/a.png m/d1/old/a.png", "m", "m/d1/a.png m/d1/old/a.png"),
        ("a.tif b.tif", "m/a.xml m/a_seg.npy m/b_RoiSet.zip", "m", "m/a_seg.npy m/b_RoiSet.zip"),
        ("a.tif b.tif", "b.gpkg", "b.gpkg/training", "- b.gpkg/training"),
        ("a.h5 b.h5", "", "b.h5/mask a.h5/mask", "a.h5/mask b.h5/mask"),
        ("a.h5", "", "a.h5", "a.h5"),
        ("a.tif a.png", "m/a_png.tif m/a_tif.tif", "m", "m/a_tif.tif m/a_png.tif"),
    ],
)
def test_pairs(images, files, given, expected):
    assert pairs(images, files, given) == expected


@pytest.mark.parametrize(
    ("images", "files", "given", "message"),
    [
        ("a.tif b.tif", "b_mask.png other.png", None, "b_mask.png is named after b.tif"),
        ("a.tif b.tif c.tif", "a_mask.png other.png", None, "no image has the name of other.png"),
        ("a.tif b.tif", "c.tif c_mask.png", "c_mask.png", "named after c.tif"),
        ("d1/a.tif d2/a.tif", "m/a.png", "m", "could be the mask of"),
        ("d1/a.tif d2/a.tif", "m/d3/a.png", "m", "No image has"),
        ("d1/a.tif d2/a.tif", "m/d2/a.png other.png", None, "named after a.tif"),
        ("a.tif", "m/a_mask.png m/a_mask.tif", "m", "could each be"),
    ],
)
def test_doubt_is_refused(images, files, given, message):
    with pytest.raises(ValueError, match=message):
        pairs(images, files, given)
