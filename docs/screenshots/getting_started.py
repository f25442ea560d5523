"""Click, pick and paint on the stained tissue."""

from docs.screenshots.camera import PLUGIN

# (label, from, to) in the tissue sample: 1 in the glands, 2 in the stroma.
STROKES = [
    (1, (90, 90), (190, 200)),
    (1, (60, 400), (230, 420)),
    (1, (340, 310), (440, 320)),
    (1, (260, 50), (420, 110)),
    (2, (270, 150), (290, 250)),
    (2, (330, 200), (470, 205)),
    (2, (60, 495), (460, 460)),
]


def overview(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    dock("Segment texture").run.clicked()


def tissue(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    segment = dock("Segment texture")
    segment.paint.clicked()
    for label, name in enumerate(["glands", "stroma"], 1):
        dock("Texture study").set_class(label, name)
    scribbles = segment.scribbles.value
    for label, start, stop in STROKES:
        for step in range(81):
            at = [a + (b - a) * step / 80 for a, b in zip(start, stop, strict=True)]
            scribbles.paint(at, label)
    segment.outlines.value = True
    dock("Measure regions")


SCENES = [overview, tissue]
