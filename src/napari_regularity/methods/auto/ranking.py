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
from napari_regularity.methods.signature.model import SignatureModel

_MUCH_COLOUR = 0.45
_SHARP_IN_GREY = 2.1
_FAINT_MARGIN, _SMALL_MARGIN = 1.0, 1.8
# By how much more a split with more detail must explain.
_MORE_COLOUR, _MORE_CONTRAST, _FAR_MORE_CONTRAST = 0.02, 0.01, 0.08

# After the first choice: by how often each held the best split that was not yet on offer.
_ORDER = (
    by.TINTED, by.FINE_TEXTURE, by.HUE, by.COLOUR, by.BROAD, by.BURSTS, by.CONTRAST, by.TEXTURE,
    by.BOTH, by.FINE_TINTED, by.ROUGHNESS,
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

    def adds(candidate: Candidate, to: Candidate, cue: str, least: float) -> bool:
        return (
            candidate in seen and seen[candidate].explained(cue) > seen[to].explained(cue) + least
        )

    if seen[base].gains[1] >= CLEAR_GAIN:
        return finer if in_colour and adds(finer, base, "colour", _MORE_COLOUR) else base
    if by.COLOUR in seen and _are_patches_of_colour(seen[by.COLOUR], in_colour):
        return by.COLOUR
    if by.CONTRAST in seen and seen[by.CONTRAST].has_modes("contrast"):
        if finer not in seen or adds(by.CONTRAST, finer, "contrast", _FAR_MORE_CONTRAST):
            return by.CONTRAST
        return finer if adds(finer, base, "contrast", _MORE_CONTRAST) else base
    margin = _margin(tried)
    if by.BURSTS in seen and margin < _SMALL_MARGIN and is_cascade([p.leaders for p in patches]):
        return by.BURSTS
    if by.BROAD in seen and margin < _FAINT_MARGIN:
        return by.BROAD if seen[by.BROAD].gains[0] >= seen[base].gains[0] else base
    return base


def _are_patches_of_colour(traits: Traits, in_colour: bool) -> bool:
    """Brightness alone needs better evidence, since light and shade also have edges."""
    if in_colour:
        return traits.is_sharp() and traits.explained("colour") > _MUCH_COLOUR
    return traits.edge() > _SHARP_IN_GREY and traits.has_modes("colour")


def _margin(tried: Mapping[Candidate, Tried]) -> float:
    """The nats by which a cell prefers its own texture."""
    model = tried[by.TEXTURE].model if by.TEXTURE in tried else None
    return model.textures.margin if isinstance(model, SignatureModel) else math.inf
