site_name: ivflow
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/root_pages.py]
exclude_docs: "*.py*"
extra_css: [tables.css]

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
  - Learn:
      - Home: README.md
      - tutorial.md
  - Bring data in:
      - sources.md
      - databases.md
      - remote.md
      - scale.md
  - Be alerted:
      - alerts.md
      - columns.md
      - tuning.md
      - scheduling.md
  - Find the cause:
      - explanations.md
      - segments.md
      - report.md
  - Keep it running:
      - runs.md
      - store.md
      - team.md
      - CHANGELOG.md
  - Work in Python:
      - library.md
      - aida.md
  - Look up:
      - config.md
      - sql.md
      - api.md
  - Understand:
      - method.md
      - monitoring.md
      - rules.md
      - benchmarks.md
      - architecture.md
      - CONTRIBUTING.md
