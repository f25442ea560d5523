import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

from napari_regularity import estimate_regularity, synthesize, tiling
from tests.convex import rms
from tests.objects import varying_h

H = varying_h("ramp and disc")
IMAGE = synthesize(H, seed=0)


def test_tgv_follows_a_ramp_with_a_disc_better_than_tv():
    raw, tv, tgv = (rms(estimate_regularity(IMAGE, denoise=d), H) for d in (None, "tv", "tgv"))
    assert tgv < 0.8 * tv < 0.2 * raw
    assert tgv < 0.025


def test_tgv_leaves_no_stairs_on_a_ramp():
    image = synthesize(varying_h("ramp"), seed=0)
    steps = (np.diff(estimate_regularity(image, denoise=d)[::8, ::8]) for d in ("tv", "tgv"))
    tv, tgv = (np.mean(np.abs(step) < 0.25 * 0.5 * 8 / 512) for step in steps)
    assert tgv < 0.05 < 0.3 < tv


@pytest.mark.parametrize("denoise", ["tv", "tgv"])
def test_gaps_stay_missing_and_leave_no_rim(denoise):
    mask = np.ones(H.shape, bool)
    mask[:, 60:130] = False
    h = estimate_regularity(IMAGE, mask=mask, denoise=denoise)
    np.testing.assert_array_equal(np.isnan(h), ~mask)
    rim = mask & ndimage.binary_dilation(~mask, iterations=8)
    assert rms(h[rim], H[rim]) < 0.06


@pytest.mark.parametrize("denoise", ["tv", "tgv"])
def test_tiles_agree_with_the_whole(denoise, monkeypatch):
    whole = estimate_regularity(IMAGE, denoise=denoise)
    monkeypatch.setattr(tiling, "TILE", 256)
    assert rms(estimate_regularity(da.from_array(IMAGE, 200), denoise=denoise), whole) < 0.003


def test_more_smoothness_gives_a_flatter_map():
    maps = (estimate_regularity(IMAGE, denoise="tgv", smoothness=s) for s in (0, 0.3, 3, 1e9))
    bends = [np.abs(np.diff(h, 2)).mean() for h in maps]
    assert bends == sorted(bends, reverse=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"denoise": "median"}, "tv, tgv"),
        ({"smoothness": 1}, "only with denoise"),
        ({"denoise": "tv", "smoothness": -1}, "0 or more"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        estimate_regularity(IMAGE, **options)
