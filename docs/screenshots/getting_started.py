"""Click, pick and paint on the stained tissue."""

from PIL import ImageDraw, ImageFont

from docs.screenshots.camera import IMAGES, PLUGIN, photograph, with_palette
from napari_regularity.widgets.controls.thumbnails import ThumbnailRow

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


def draw(scribbles, label, start, stop):
    scribbles.selected_label = label
    for step in range(81):
        at = [a + (b - a) * step / 80 for a, b in zip(start, stop, strict=True)]
        scribbles.paint(at, label)


def overview(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    dock("Segment texture").run.clicked()


def tissue(viewer, dock):
    viewer.open_sample(PLUGIN, "tissue")
    segment = dock("Segment texture")
    segment.paint.clicked()
    for label, name in enumerate(["glands", "stroma"], 1):
        dock("Texture study").set_class(label, name)
    for stroke in STROKES:
        draw(segment.scribbles.value, *stroke)
    segment.outlines.value = True
    dock("Measure regions")


def animation(viewer, dock):
    """Save an animation of click, pick and paint, and no still picture."""
    frames = []

    def show(caption):
        frame = photograph(viewer, 760)
        pen, font = ImageDraw.Draw(frame), ImageFont.load_default(26)
        place = (frame.width * 0.46, 44)
        box = pen.textbbox(place, caption, font, anchor="mm", stroke_width=8)
        pen.rounded_rectangle(box, 8, "white")
        pen.text(place, caption, "black", font, anchor="mm")
        frames.append(with_palette(frame))

    viewer.open_sample(PLUGIN, "tissue")
    segment = dock("Segment texture")
    photograph(viewer)
    viewer.reset_view()
    show("Open an image")
    segment.run.clicked()
    show("1. Click Segment")
    segment.native.findChild(ThumbnailRow).buttons[2].click()
    show("2. Pick another split")
    segment.paint.clicked()
    for numbers in ([0, 4], [1, 5], [2, 3, 6]):
        for number in numbers:
            draw(segment.scribbles.value, *STROKES[number])
        show("3. Or paint what you mean")
    segment.outlines.value = True
    show("3. Or paint what you mean")
    frames[0].save(
        IMAGES / "click-pick-paint.gif",
        save_all=True,
        append_images=frames[1:],
        duration=[1200, 2000, 2000, 1300, 1300, 1300, 2500],
        loop=0,
    )
    return []


SCENES = [overview, tissue, animation]
