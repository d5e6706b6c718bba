site_name: tlmm
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
use_directory_urls: false
extra_css: [style.css]
hooks: [docs/typeset.py]
exclude_docs: |
  typeset.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - trials.md
      - experiments.md
      - many.md
      - planning.md
      - coming-from.md
  - Models:
      - data.md
      - formulas.md
      - families.md
      - covariance.md
      - censoring.md
  - Results:
      - inference.md
      - prediction.md
      - diagnostics.md
      - tables.md
  - Evidence:
      - evidence.md
      - limits.md
  - Replications:
      - examples/pinheiro_liu_wu.md
      - examples/liu_rubin.md
      - examples/wang_fan.md
      - examples/van_dyk.md
      - examples/staudenmayer_lake_wand.md
  - Reference:
      - mathematics.md
      - algorithms.md
      - extending.md
      - architecture.md
      - api.md
      - bibliography.md
