"""What the user has painted over a result."""

from dataclasses import replace

import numpy as np

from napari_regularity.pipeline.corrections import corrected_tables
from napari_regularity.widgets.layers.outputs import Content
from napari_regularity.widgets.layers.placement import undisplayed
from napari_regularity.widgets.run.outcome import Outcome


def corrected(outcome: Outcome, shown: object) -> Outcome:
    """With the tables of the labels that its layer now shows. The same, if those are as before."""
    if not isinstance(shown, np.ndarray) or shown.shape != np.shape(outcome.labels.data):
        return outcome
    content = Content.labels(shown)
    if content.checksum == (outcome.corrected or outcome.labels).checksum:
        return outcome
    selection = outcome.request.selection
    labels = undisplayed(selection, shown)
    if selection.channel_axis:  # each channel shows a copy, and any one may have been painted on
        for other in (undisplayed(selection, shown, n) for n in range(selection.n_channels)):
            labels = np.where(other != outcome.result.labels, other, labels)
    labels = np.array(labels, np.uint8)
    outcome = outcome.with_tables(
        *corrected_tables(outcome.result, labels, outcome.request.naming.listed)
    )
    return replace(outcome, corrected=replace(content, data=labels)).assessed()
