site_name: torchbf
# So that site/index.html works when opened as a file.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
hooks: [scripts/support/changelog_page.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - tutorial.md
  - Recipes:
      - calibration.md
      - constraints.md
      - torch-simulator.md
      - inputs.md
      - ladders.md
      - python-function.md
      - external-program.md
      - cluster.md
      - resuming.md
      - variables.md
      - checking.md
      - choosing.md
      - comparing.md
      - integrations.md
  - Methods:
      - multilevel.md
      - astro-bfdf-plus.md
      - astro-bfdf.md
      - baselines.md
  - benchmarks.md
  - Reference:
      - results.md
      - command-line.md
      - suites.md
      - api.md
      - limits.md
      - formats.md
      - code.md
      - Changelog: changelog.md
