site_name: torch-eki
site_description: Ensemble Kalman inversion as a PyTorch optimizer
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, torch_eki]

nav:
  - Overview: index.md
  - Tasks:
      - fitting.md
      - results.md
      - fields.md
      - uncertainty.md
      - training.md
      - scalar-losses.md
      - simulators.md
      - clusters.md
      - troubleshooting.md
  - Background:
      - choosing.md
      - methods.md
      - paper.md
      - benchmarks.md
  - reference.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md

validation:
  anchors: warn
  unrecognized_links: warn
  omitted_files: warn

theme:
  name: material
  font: false  # The site loads nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Keywords that pass through **options have no annotation.
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
