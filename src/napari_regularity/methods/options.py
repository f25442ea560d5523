"""The arguments of `segment` that only some methods have. Nothing heavy is imported here."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, Literal, TypeVar

from napari_regularity import checks

Value = TypeVar("Value", covariant=True)


@dataclass(frozen=True, kw_only=True)
class Option(Generic[Value]):
    """The declaration of an argument, from which its check, control and flag are made."""

    name: str
    default: Value
    check: Callable[[str, object], Value]  # returns a plain value, or says what is allowed
    help: str
    kind: Literal["flag", "number", "numbers", "choice"]
    label: str = ""  # in the dock, if not the name
    expert: bool = False  # folded away in the dock
    strict: bool = False  # other methods refuse a changed value, and do not just ignore it
    most: float = 1e6  # the largest number that the dock offers
    step: float = 0.25
    empty: str = ""  # what the default is called, for numbers
    choices: Mapping[str, str] = field(default_factory=dict)  # each value's text


def _checked_eta(name: str, eta: object) -> tuple[float, ...] | float:
    if isinstance(eta, tuple | list) and len(eta) == 2:
        return tuple(checks.check_non_negative(name, value, infinite=True) for value in eta)
    return checks.check_non_negative(name, eta, infinite=True)


def _one_of(
    name: str, choices: Mapping[str, str], *, label: str, expert: bool, help: str
) -> Option[str]:
    """Declare a choice whose default is the first of `choices`."""
    return Option(
        name=name,
        default=next(iter(choices)),
        check=partial(checks.check_choice, allowed=choices),
        kind="choice",
        choices=choices,
        label=label,
        expert=expert,
        strict=True,
        help=help,
    )


BRIGHTNESS = Option(
    name="brightness",
    default=False,
    check=checks.check_flag,
    kind="flag",
    label="Use brightness",
    strict=True,
    help="Let brightness and colour count too, as for stains, water or clouds. Flat areas then "
    "get a class.",
)
ORIENTATION = Option(
    name="orientation",
    default=True,
    check=checks.check_flag,
    kind="flag",
    label="Use direction",
    help="Tell textures apart by their direction. Turn it off for tissue that lies any way round.",
)
RHO = Option(
    name="rho",
    default=1.0,
    check=checks.check_non_negative,
    kind="number",
    expert=True,
    most=1000,
    help="Higher keeps tvw closer to tv. Lower distrusts pixels with no power law.",
)
ETA: Option[tuple[float, ...] | float] = Option(
    name="eta",
    default=math.inf,
    check=_checked_eta,
    kind="numbers",
    expert=True,
    empty="infinite (fast)",
    help="How strictly tvw's weights must give a true slope. One or two numbers here run the "
    "paper's slower algorithm.",
)
FEATURES = _one_of(
    "features",
    {"wavelet": "texture and colour", "pretrained": "also a pretrained network"},
    label="learn from",
    expert=False,
    help="The network is slower and needs the extra pretrained. It pays where classes differ in "
    "shape or arrangement more than in texture and colour.",
)
INTENSITY = _one_of(
    "intensity",
    {"relative": "relative to each image", "absolute": "absolute"},
    label="brightness is",
    expert=True,
    help="relative ignores each image's gain, offset and bit depth. absolute suits calibrated "
    "values, such as reflectance.",
)
CUE = _one_of(
    "cue",
    {
        "both": "colour and contrast",
        "all": "colour and texture, up to edges",
        "colour": "colour or brightness",
        "hue": "hue",
        "contrast": "fine contrast",
        "broad": "contrast over wide areas",
    },
    label="by",
    expert=False,
    help="What the classes differ in. Hue is colour without its brightness. Contrast is how busy "
    "the image is, pixel to pixel.",
)
KEEP_FLAT = Option(
    name="keep_flat",
    default=True,
    check=checks.check_flag,
    kind="flag",
    label="Flat areas are data",
    expert=True,
    help="Give flat areas a class, as for a black background. Turn it off for an empty border.",
)
