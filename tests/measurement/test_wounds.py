import numpy as np
import pytest

from napari_regularity.measurement.wounds import Band, closing_rate

Y, X = np.indices((200, 300))


@pytest.mark.parametrize("turned", [False, True])
def test_a_tilted_band_is_measured_square_to_its_sides(turned):
    distance = np.abs((X - 150) * np.cos(0.4) + 2 * (Y - 100) * np.sin(0.4))  # rows are 2 apart
    frames = [distance < half for half in (30, 20, 10)]
    frames[2] = frames[2] | ((X < 20) & (Y < 20))  # a hole elsewhere is no part of the wound
    frames, spacing = ([f.T for f in frames], (1, 2)) if turned else (frames, (2, 1))
    widths = Band.find(frames[0], spacing).widths(frames, 2)
    np.testing.assert_allclose(widths, [60, 40, 20], rtol=0.01)


@pytest.mark.parametrize(
    "inside", [np.abs(X - 150) > 30, X < 90, np.hypot(Y - 100, X - 150) < 70, X < 0, X % 50 == 25]
)
def test_sheets_discs_and_stripes_are_no_bands(inside):
    assert Band.find(inside, (1, 1)) is None


def test_frames_after_closure_do_not_slow_the_rate():
    assert closing_rate(np.arange(6) * 2.0, np.array([30, 20, 10, 0, 0, 0])) == pytest.approx(5)
