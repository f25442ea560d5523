name: napari-regularity
display_name: Regularity
categories: [Segmentation, Measurement]
contributions:
  commands:
    - id: napari-regularity.segment
      title: Segment texture
      python_name: napari_regularity.widgets.docks.segment:SegmentDock
    - id: napari-regularity.estimate
      title: Estimate regularity
      python_name: napari_regularity.widgets.docks.estimate:EstimateDock
    - id: napari-regularity.synthesize
      title: Synthesize texture
      python_name: napari_regularity.widgets.docks.synthesize:SynthesizeDock
    - id: napari-regularity.measure
      title: Measure regions
      python_name: napari_regularity.widgets.docks.measure:MeasureDock
    - id: napari-regularity.study
      title: Texture study
      python_name: napari_regularity.widgets.docks.study:StudyDock
    - id: napari-regularity.read_project
      title: Open a project
      python_name: napari_regularity.widgets.project_reader:get_reader
    - id: napari-regularity.open_image
      title: Open image…
      python_name: napari_regularity.widgets.layers.io_commands:ask_for_images
    - id: napari-regularity.write_map
      title: Save a map of h with its pixel size
      python_name: napari_regularity.widgets.layers.io_commands:write_map
    - id: napari-regularity.read_geotiff
      title: Read a GeoTIFF
      python_name: napari_regularity.widgets.layers.io_commands:get_reader
    - id: napari-regularity.write_geotiff
      title: Save labels as GeoTIFF
      python_name: napari_regularity.widgets.layers.io_commands:write_labels
    - id: napari-regularity.two_textures
      title: Two textures (synthetic)
      python_name: napari_regularity.samples:two_textures
    - id: napari-regularity.three_textures
      title: Three textures (synthetic)
      python_name: napari_regularity.samples:three_textures
    - id: napari-regularity.rising_regularity
      title: Rising regularity (synthetic)
      python_name: napari_regularity.samples:rising_regularity
    - id: napari-regularity.two_multifractals
      title: Two multifractals (synthetic)
      python_name: napari_regularity.samples:two_multifractals
    - id: napari-regularity.volume
      title: Ellipsoid in a volume (synthetic)
      python_name: napari_regularity.samples:volume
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
    - command: napari-regularity.study
      display_name: Texture study
    - command: napari-regularity.estimate
      display_name: Estimate regularity
    - command: napari-regularity.synthesize
      display_name: Synthesize texture
    - command: napari-regularity.measure
      display_name: Measure regions
  readers:
    # Not *.tif: napari would then ask which reader to use for every TIFF.
    - command: napari-regularity.read_geotiff
      filename_patterns: ["*.geotiff", "*.geotif", "*.gtiff", "*.gtif"]
      accepts_directories: false
    - command: napari-regularity.read_project
      filename_patterns: ["*.regularity"]
      accepts_directories: false
  writers:
    - command: napari-regularity.write_geotiff
      display_name: TIFF or GeoTIFF labels
      layer_types: [labels]
      filename_extensions: [.tif, .tiff]
    - command: napari-regularity.write_map
      display_name: TIFF with pixel size and CRS
      layer_types: [image]
      filename_extensions: [.tif, .tiff]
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
    - command: napari-regularity.two_multifractals
      key: two_multifractals
      display_name: Two multifractals (synthetic)
    - command: napari-regularity.volume
      key: volume
      display_name: Ellipsoid in a volume (synthetic)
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
      - command: napari-regularity.study
    napari/layers/measure:
      - command: napari-regularity.estimate
      - command: napari-regularity.measure
    napari/file/io_utilities:
      - command: napari-regularity.open_image
    napari/file/new_layer:
      - command: napari-regularity.synthesize
