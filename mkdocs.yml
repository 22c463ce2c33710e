site_name: dlong
site_description: Fast, exact models for longitudinal data, on Dask
site_dir: build/manual
theme: { name: readthedocs, highlightjs: false }
validation: { omitted_files: warn, anchors: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            docstring_options: { returns_multiple_items: false }
            docstring_section_style: list
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Tutorial: tutorial.md
  - Choosing a model: index.md
  - Coming from other software: other-software.md
  - Models:
      - lmm.md
      - wiser.md
      - mels.md
      - nglmm.md
      - nongaussian.md
      - qif.md
      - scm.md
      - resampling.md
  - Using them: [formulas.md, data.md, reading.md, checks.md, inference.md, marginal-means.md, predictions.md, tables.md, plots.md]
  - At scale: [scaling.md, deployment.md, study.md, site.md]
  - Look-up: [api.md, reference.md, limits.md, benchmarks.md, formats.md, architecture.md]
