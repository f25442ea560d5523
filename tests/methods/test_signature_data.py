"""`signature` on default settings, on the evaluation data."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from tests.fields import SHARED_SETS, percent_wrong, quietly
from tests.shared_data import shared, synthetic_set
from tests.textures import aerial, cloud, outex, signature_error, slanted_strokes

MAX_WRONG = dict.fromkeys(SHARED_SETS, 0.4) | {"fgn_05-09": 2.5, "fgn_05-07": 7, "fgn_05-06": 13}


@pytest.mark.parametrize("name", MAX_WRONG)
def test_synthetic_sets(name):
    assert percent_wrong(synthetic_set(name), method="signature") <= MAX_WRONG[name]


def test_outex_with_five_classes():
    assert np.mean([signature_error(image, truth) for image, truth, _ in outex()]) <= 1.8


def test_outex_with_scribbles():
    assert np.mean([signature_error(*mosaic) for mosaic in outex()]) <= 2


def test_outex_counts_five_classes():
    counts = [quietly(image, "auto", method="signature").labels.max() for image, _, _ in outex()]
    assert counts.count(5) >= 8


def test_aerial_tiles_over_several_draws_of_strokes():
    errors = [
        signature_error(image, truth, slanted_strokes(truth, 100 * draw + n), brightness=True)
        for n, (image, truth, _) in enumerate(aerial())
        for draw in range(3)
    ]
    assert np.mean(errors) <= 23


def test_clouds_in_four_bands():
    bands, truth = cloud()
    scribbles = slanted_strokes(truth, 0)
    assert signature_error(bands, truth, scribbles, channel_axis=0, brightness=True) < 9


@pytest.mark.parametrize(("frame", "scales"), [("00", (1, 4)), ("09", "auto")])
def test_the_wound_is_one_band(frame, scales):
    image = iio.imread(shared(f"scratch-assay/{frame}.jpeg"))
    wound = quietly(image, method="signature", scales=scales).labels == 1
    assert ndimage.label(wound)[1] == 1
    assert wound[:, 720:800].all()
    assert not wound[:, :350].any()
    assert not wound[:, 1200:].any()
