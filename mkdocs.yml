site_name: napari-regularity
site_description: Split an image into regions by texture, and measure their area and roughness.
# The built pages then open straight from the disk.
use_directory_urls: false
exclude_docs: screenshots/

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            members_order: source
            heading_level: 3

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # These are GitHub's anchors, so that one link serves both the site and the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Getting started:
      - index.md
      - getting-started.md
  - Tutorials:
      - tutorials/tumour-share.md
      - tutorials/closing-rates.md
      - tutorials/forest-area.md
      - tutorials/large-scene.md
      - tutorials/height-map.md
      - tutorials/roughness.md
  - How it works:
      - exponent.md
      - choosing.md
      - auto.md
      - trained.md
      - saved-classes.md
      - measuring.md
      - points.md
      - findings.md
      - volumes.md
      - large-images.md
      - signature.md
      - method.md
  - Reference:
      - docks/index.md
      - docks/segment.md
      - docks/study.md
      - docks/measure.md
      - docks/projects.md
      - warnings.md
      - command.md
      - files.md
      - reference.md
      - api.md
      - contributing.md
  - Accuracy and speed:
      - accuracy/index.md
      - accuracy/auto.md
      - accuracy/strokes.md
      - accuracy/points.md
      - accuracy/exponent.md
      - accuracy/saved-classes.md
      - accuracy/folders.md
      - accuracy/findings.md
      - accuracy/volumes.md
      - accuracy/signature.md
      - accuracy/fields.md
      - accuracy/paper.md
      - accuracy/speed.md
      - accuracy/live.md
      - accuracy/tiles.md
      - accuracy/large-images.md
