site_name: acdc-relax
site_dir: build/manual
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py*"
extra_css: [manual.css]
hooks: [docs/typesetting.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            members_order: source
nav:
  - index.md
  - tutorial.md
  - how-to.md
  - Problems:
      - scopf-formulation.md
      - commitment-formulation.md
  - Using it:
      - commands.md
      - python.md
      - studies.md
      - benchmarking.md
      - power-flow.md
      - commitment.md
      - recourse.md
      - results.md
      - extending.md
      - commitment-extending.md
  - Input:
      - data.md
      - psse.md
      - other-tools.md
      - histories.md
  - Methods:
      - strategy.md
      - models.md
      - bounds.md
      - security.md
      - set-aside.md
      - secure-bound.md
      - commitment-method.md
      - outage-solver.md
  - Reference:
      - api.md
      - papers.md
      - benchmarks.md
      - glossary.md
      - references.md
      - architecture.md
