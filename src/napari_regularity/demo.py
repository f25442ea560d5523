"""``python -m napari_regularity.demo``: a segmented sample, in napari or else as a picture."""

import os
import sys
from pathlib import Path

from napari_regularity import misclassification, samples, segment
from napari_regularity.files.writers.overlay import write_overlay


def has_display() -> bool:
    """Return whether napari can open. Qt's offscreen platform lacks the OpenGL that it needs."""
    if os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal")):
        return False
    if sys.platform in ("win32", "darwin"):
        return True
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def main() -> None:
    """Open napari on a segmented sample, or write the overlay to a PNG if there is no display."""
    if has_display():
        from napari_regularity.widgets.demo import run_viewer

        run_viewer()
        return
    (image, *_), (truth, *_) = samples.two_textures()
    labels = segment(image).labels
    path = Path("overlay.png").absolute()
    write_overlay(path, image, labels, style="fill")
    print(
        f"Segmented a sample with {100 * misclassification(labels, truth):.1f} % of pixels wrong."
    )
    print(f"There is no display, so the overlay is in {path}")


if __name__ == "__main__":
    main()
