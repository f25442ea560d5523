"""The ways to split that `auto` tries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from napari_regularity.estimation.homogeneity import is_evenly_bursty
from napari_regularity.methods.base import Patch


@dataclass(frozen=True, eq=False)
class Candidate:
    text: str  # what it splits by, in plain words
    arguments: Mapping[str, object]
    merit: float = 0.0  # before anything is seen; see `ranking`
    factor: float = 1.0  # of the automatic smoothness
    counts: bool = False  # it is asked how many classes there are
    is_worth_trying: Callable[[Sequence[Patch]], bool] = lambda patches: True


def _has_bursts(patches: Sequence[Patch]) -> bool:
    return not is_evenly_bursty([patch.leaders for patch in patches])


_TEXTURE = {"method": "signature"}
_WITH_COLOUR = {"method": "signature", "brightness": True}

# One that changes the smoothness follows the one that it starts from.
CANDIDATES = (
    Candidate("texture", _TEXTURE, counts=True),
    Candidate("texture, in finer detail", _TEXTURE, factor=0.2),
    Candidate("texture and {colour}", _WITH_COLOUR, counts=True),
    Candidate("texture and {colour}, in finer detail", _WITH_COLOUR, factor=0.2),
    Candidate("{colour}", {"method": "clusters", "cue": "colour"}),
    Candidate("fine contrast", {"method": "clusters", "cue": "contrast"}),
    Candidate("{colour} and fine contrast", {"method": "clusters", "cue": "both"}),
    Candidate("roughness", {"method": "tv"}),
    Candidate("burstiness", {"method": "multifractal"}, is_worth_trying=_has_bursts),
)
