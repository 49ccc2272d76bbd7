# `mkdocs build --strict` writes the site to build/site, and `mkdocs serve` shows it while you edit.
site_name: pansharp-lightning
site_dir: build/site
use_directory_urls: false  # so that the pages also open straight from the disk
hooks: [scripts/site_hooks.py]
watch: [README.md, pansharp_lightning]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site.css]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Glossary: glossary.md
  - Sharpen:
      - Sharpening scenes: sharpening.md
      - An area, and a preview: areas.md
      - How inputs are read: inputs.md
      - xarray and Dask: xarray.md
      - The default method: auto.md
      - Products: products.md
      - STAC and URLs: stac.md
      - Learning from the scene: adaptation.md
      - Published weights: importing.md
      - ONNX: onnx.md
      - Classical methods: methods.md
      - Sensors: sensors.md
      - Speed and memory: speed.md
  - Train:
      - Training: training.md
      - Training from Python: python.md
      - Data: data.md
      - PercepPan: perceppan.md
      - Sweeps: sweeps.md
      - Clusters: clusters.md
      - Extending: extending.md
  - Compare:
      - Quality indexes: indexes.md
      - Comparing runs: report.md
      - Weights & Biases: wandb.md
      - Results: results.md
  - Reference:
      - Formats: formats.md
      - Bibliography: bibliography.md
      - Developing: developing.md
  - Python API:
      - api/package.md
      - api/methods.md
      - api/data.md
      - api/networks.md
      - api/losses.md
      - api/metrics.md
      - api/classical.md
      - api/sensor.md
      - api/optics.md
      - api/fusion.md

# Under --strict, each of these stops the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: public  # a module's __all__
            members_order: [__all__, source]
            group_by_category: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # A NamedTuple has no __init__ to check its Args against.
              warn_missing_types: false
              warn_unknown_params: false
