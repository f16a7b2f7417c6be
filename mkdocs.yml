site_name: ivflow
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/root_pages.py]
exclude_docs: "*.py*"

theme:
  name: readthedocs
  highlightjs: false

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            preload_modules: [_ivflow]

nav:
  - Home: README.md
  - tutorial.md
  - The pipeline:
      - sources.md
      - databases.md
      - remote.md
      - config.md
      - monitoring.md
      - runs.md
      - settled.md
      - alerts.md
      - scheduling.md
      - team.md
      - scale.md
  - Results:
      - explanations.md
      - segments.md
      - report.md
      - sql.md
  - From Python:
      - library.md
      - plots.md
      - aida.md
      - api.md
  - Background:
      - rules.md
      - method.md
      - benchmarks.md
      - architecture.md
      - CONTRIBUTING.md
