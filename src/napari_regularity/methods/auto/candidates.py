"""The ways to split that `auto` tries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from napari_regularity.estimation.homogeneity import is_evenly_bursty
from napari_regularity.methods.base import Patch
from napari_regularity.methods.clusters import has_hue


@dataclass(frozen=True, eq=False)
class Candidate:
    text: str  # what it splits by, in plain words
    arguments: Mapping[str, object]
    factor: float = 1.0  # of the automatic smoothness
    counts: bool = False  # it is asked how many classes there are
    is_worth_trying: Callable[[Sequence[Patch]], bool] = lambda patches: True


def _has_bursts(patches: Sequence[Patch]) -> bool:
    return not is_evenly_bursty([patch.leaders for patch in patches])


def _clusters(cue: str) -> dict[str, object]:
    return {"method": "clusters", "cue": cue}


TEXTURE = Candidate("texture", {"method": "signature"}, counts=True)
FINE_TEXTURE = Candidate("texture, in finer detail", TEXTURE.arguments, factor=0.2)
TINTED = Candidate("texture and {colour}", {"method": "signature", "brightness": True}, counts=True)
FINE_TINTED = Candidate("texture and {colour}, in finer detail", TINTED.arguments, factor=0.2)
COLOUR = Candidate("{colour}", _clusters("colour"))
HUE = Candidate("hue", _clusters("hue"), is_worth_trying=has_hue)
CONTRAST = Candidate("fine contrast", _clusters("contrast"))
BROAD = Candidate("contrast over wide areas", _clusters("broad"))
BOTH = Candidate("{colour} and fine contrast", _clusters("both"))
ROUGHNESS = Candidate("roughness", {"method": "tv"})
BURSTS = Candidate("burstiness", {"method": "multifractal"}, is_worth_trying=_has_bursts)

# In the order of running. One that changes the smoothness follows the one that it starts from.
CANDIDATES = (
    TEXTURE, FINE_TEXTURE, TINTED, FINE_TINTED, COLOUR, HUE, CONTRAST, BROAD, BOTH, ROUGHNESS,
    BURSTS,
)  # fmt: skip
