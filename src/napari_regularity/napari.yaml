name: napari-regularity
display_name: Regularity
categories: [Segmentation, Measurement]
contributions:
  commands:
    - id: napari-regularity.segment
      title: Segment texture
      python_name: napari_regularity.widgets.segment_dock:SegmentDock
    - id: napari-regularity.estimate
      title: Estimate regularity
      python_name: napari_regularity.widgets.estimate_dock:EstimateDock
    - id: napari-regularity.synthesize
      title: Synthesize texture
      python_name: napari_regularity.widgets.synthesize_dock:SynthesizeDock
    - id: napari-regularity.two_textures
      title: Two textures (synthetic)
      python_name: napari_regularity.samples:two_textures
    - id: napari-regularity.three_textures
      title: Three textures (synthetic)
      python_name: napari_regularity.samples:three_textures
    - id: napari-regularity.rising_regularity
      title: Rising regularity (synthetic)
      python_name: napari_regularity.samples:rising_regularity
    - id: napari-regularity.mosaic
      title: Mosaic of grass, gravel and brick
      python_name: napari_regularity.samples:mosaic
    - id: napari-regularity.tissue
      title: Stained tissue
      python_name: napari_regularity.samples:tissue
    - id: napari-regularity.moon
      title: Surface of the moon
      python_name: napari_regularity.samples:moon
  widgets:
    - command: napari-regularity.segment
      display_name: Segment texture
    - command: napari-regularity.estimate
      display_name: Estimate regularity
    - command: napari-regularity.synthesize
      display_name: Synthesize texture
  sample_data:
    - command: napari-regularity.two_textures
      key: two_textures
      display_name: Two textures (synthetic)
    - command: napari-regularity.three_textures
      key: three_textures
      display_name: Three textures (synthetic)
    - command: napari-regularity.rising_regularity
      key: rising_regularity
      display_name: Rising regularity (synthetic)
    - command: napari-regularity.mosaic
      key: mosaic
      display_name: Mosaic of grass, gravel and brick
    - command: napari-regularity.tissue
      key: tissue
      display_name: Stained tissue
    - command: napari-regularity.moon
      key: moon
      display_name: Surface of the moon
  menus:
    napari/layers/segment:
      - command: napari-regularity.segment
    napari/layers/measure:
      - command: napari-regularity.estimate
    napari/file/new_layer:
      - command: napari-regularity.synthesize
