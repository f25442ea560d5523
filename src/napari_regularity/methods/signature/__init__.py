"""`signature`: classes that differ in any scale, orientation or channel, not in h alone."""

from napari_regularity.methods.base import Method
from napari_regularity.methods.signature.fitting import fit
from napari_regularity.methods.signature.labelling import costs, label, reach

METHOD = Method(fit, label, costs, reach, ordered=False)
