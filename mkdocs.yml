site_name: pbcfmi
site_description: From a converter's circuit to a verified controller in C
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_", "!^(check|continuous|described|model_config|parameters|sampled|z_rate)$"]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: [index.md, tutorial.md, glossary.md]
  - Bring a converter:
      [circuits.md, netlists.md, own-models.md, modelica.md, converters.md, grid-forming-and-mmc.md, grids.md]
  - Describe the test: [scenarios.md, regulation.md, real-controllers.md, switching.md, systems.md]
  - Judge the design: [check.md, results.md, spec.md, sweeps.md]
  - Export: [export.md, firmware.md, fmus.md]
  - Extend: [extending.md, python.md, api.md, contributing.md]
  - Look up: [theory.md, importer.md, study.md, benchmark.md]
