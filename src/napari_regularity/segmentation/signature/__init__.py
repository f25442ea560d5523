"""`signature`: classes that differ in any scale, orientation or channel, not in h alone."""

from napari_regularity.segmentation.method import Method
from napari_regularity.segmentation.signature.fitting import fit
from napari_regularity.segmentation.signature.labelling import costs, label, reach

METHOD = Method(fit, label, costs, reach, ordered=False)
