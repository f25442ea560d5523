"""The ways to split that `auto` tries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from napari_regularity.estimation.homogeneity import is_evenly_bursty
from napari_regularity.methods.auto.flats import flat_is_data
from napari_regularity.methods.base import Model, Patch
from napari_regularity.methods.clusters import has_hue
from napari_regularity.methods.signature.model import SignatureModel


@dataclass(frozen=True, eq=False)
class Candidate:
    text: str  # what it splits by, in plain words
    arguments: Mapping[str, object]
    factor: float = 1.0  # of the automatic smoothness
    octaves: int = 0  # above the scales that were chosen, unless they were given
    counts: bool = False  # it is asked how many classes there are
    # Given some patches, and the models of the candidates before it.
    is_worth_trying: Callable[[Sequence[Patch], Sequence[Model]], bool] = lambda *seen: True


def _has_bursts(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    return not is_evenly_bursty([patch.leaders for patch in patches])


def _colour_leads(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    """Then texture alone is tried in its coarser form. An empty border has a colour too."""
    return has_hue(patches) and all(flat_is_data(patch) is not False for patch in patches)


def _is_faint(patches: Sequence[Patch], models: Sequence[Model]) -> bool:
    return any(isinstance(model, SignatureModel) and model.may_be_faint for model in models)


def _clusters(cue: str) -> dict[str, object]:
    return {"method": "clusters", "cue": cue}


TEXTURE = Candidate(
    "texture",
    {"method": "signature"},
    counts=True,
    is_worth_trying=lambda *seen: not _colour_leads(*seen),
)
COARSE = Candidate(
    "coarse texture, whichever way it lies",
    {"method": "signature", "orientation": False},
    octaves=1,
    is_worth_trying=_colour_leads,
)
FINE_TEXTURE = Candidate("texture, in finer detail", TEXTURE.arguments, factor=0.2)
TINTED = Candidate("texture and {colour}", {"method": "signature", "brightness": True}, counts=True)
FINE_TINTED = Candidate("texture and {colour}, in finer detail", TINTED.arguments, factor=0.2)
COLOUR = Candidate("{colour}", _clusters("colour"))
HUE = Candidate("hue", _clusters("hue"), is_worth_trying=lambda patches, models: has_hue(patches))
CONTRAST = Candidate("fine contrast", _clusters("contrast"))
BROAD = Candidate("contrast over wide areas", _clusters("broad"), is_worth_trying=_is_faint)
BOTH = Candidate("{colour} and contrast, in broad regions", _clusters("both") | {"smoothness": 8.0})
ROUGHNESS = Candidate("roughness", {"method": "tv"})
BURSTS = Candidate("burstiness", {"method": "multifractal"}, is_worth_trying=_has_bursts)

# In the order of running. One that changes the smoothness follows the one that it starts from.
CANDIDATES = (
    TINTED, FINE_TINTED, TEXTURE, FINE_TEXTURE, COLOUR, HUE, CONTRAST, BROAD, BOTH, ROUGHNESS,
    BURSTS, COARSE,
)  # fmt: skip
