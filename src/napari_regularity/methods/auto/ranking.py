"""Ranking splits with no truth. docs/auto.md gives the rules in words, and how they were set."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from napari_regularity.estimation.homogeneity import is_cascade
from napari_regularity.methods.auto import candidates as by
from napari_regularity.methods.auto.candidates import Candidate
from napari_regularity.methods.auto.traits import CLEAR_GAIN, Traits
from napari_regularity.methods.base import Model
from napari_regularity.methods.clusters import has_hue
from napari_regularity.methods.signature.model import FAINT_MARGIN, SignatureModel

_MUCH_COLOUR, _SPOTTED = 0.45, 0.6  # shares of the variance of colour, and of contrast
_SHARP_IN_GREY = 2.1
_SMALL_MARGIN = 1.8
_RING = 0.2  # the gain of the closest two classes, over that of the furthest
# By how much more a split with more detail must explain.
_MORE_COLOUR, _MORE_CONTRAST, _FAR_MORE_CONTRAST = 0.02, 0.01, 0.12

# After the first choice: those that add most to what is already on offer come first.
_ORDER = (
    by.COARSE, by.TINTED, by.HUE, by.COLOUR, by.CONTRAST, by.BOTH, by.FINE_TEXTURE,
    by.FINE_TINTED, by.TEXTURE, by.BROAD, by.BURSTS, by.ROUGHNESS,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Tried:
    model: Model
    traits: Traits


def ranked(tried: Mapping[Candidate, Tried]) -> list[Candidate]:
    """Best first."""
    first = _first(tried)
    return sorted(tried, key=lambda each: (each is not first, _ORDER.index(each)))


def _first(tried: Mapping[Candidate, Tried]) -> Candidate | None:
    seen = {candidate: each.traits for candidate, each in tried.items()}
    patches = next(iter(seen.values())).patches
    in_colour = has_hue(patches)
    families = [(by.TEXTURE, by.FINE_TEXTURE), (by.TINTED, by.FINE_TINTED)]
    families = [each for each in (families[::-1] if in_colour else families) if each[0] in seen]
    if not families:
        return None
    base, finer = families[0]

    other = _better_than(base, finer, seen, _margin(tried[base].model), in_colour)
    if_clear = base
    if in_colour and finer in seen:
        more = seen[finer].explained("colour") - seen[base].explained("colour")
        if_clear = finer if more > _MORE_COLOUR else base
    return if_clear if other is if_clear or seen[base].gains[1] >= CLEAR_GAIN else other


def _better_than(
    base: Candidate,
    finer: Candidate,
    seen: Mapping[Candidate, Traits],
    margin: float,
    in_colour: bool,
) -> Candidate:
    """The choice where the textures are no clear mosaic."""
    patches = seen[base].patches

    def adds(candidate: Candidate, to: Candidate, cue: str, least: float) -> bool:
        return (
            candidate in seen and seen[candidate].explained(cue) > seen[to].explained(cue) + least
        )

    if by.COLOUR in seen and _are_patches_of_colour(seen[by.COLOUR], in_colour):
        return by.COLOUR
    has_modes = by.CONTRAST in seen and seen[by.CONTRAST].has_modes("contrast")
    is_faint = margin < _SMALL_MARGIN and not has_modes
    if by.BURSTS in seen and is_faint and is_cascade([patch.leaders for patch in patches]):
        return by.BURSTS
    has_spots = by.CONTRAST in seen and seen[by.CONTRAST].explained("contrast") > _SPOTTED
    if has_modes or (is_faint and has_spots):
        detailed = finer if finer in seen else base
        if adds(by.CONTRAST, detailed, "contrast", _FAR_MORE_CONTRAST):
            # With three classes or more, k-means may only lay rings around one region.
            least, most = seen[by.CONTRAST].gains
            if least > _RING * most:
                return by.CONTRAST
        misses = adds(by.CONTRAST, base, "contrast", _FAR_MORE_CONTRAST / 2)
        return finer if misses and adds(finer, base, "contrast", _MORE_CONTRAST) else base
    if (
        by.BROAD in seen
        and margin < FAINT_MARGIN
        and seen[by.BROAD].gains[0] >= seen[base].gains[0]
    ):
        return by.BROAD
    return base


def _are_patches_of_colour(traits: Traits, in_colour: bool) -> bool:
    """Brightness alone needs better evidence, since light and shade also have edges."""
    if in_colour:
        return traits.is_sharp() and traits.explained("colour") > _MUCH_COLOUR
    return traits.edge() > _SHARP_IN_GREY and traits.has_modes("colour")


def _margin(model: Model) -> float:
    """The nats by which a cell prefers its own texture, if the model tells."""
    return model.textures.margin if isinstance(model, SignatureModel) else math.inf
