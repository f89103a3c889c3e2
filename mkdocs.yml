site_name: linfbp_triton
site_description: Fast, differentiable CT backprojection for PyTorch
use_directory_urls: false  # so that the site opens from a folder, with no server
exclude_docs: scripts/
extra_css: [site.css]
hooks: [docs/scripts/site.py]
watch: [README.md, CONTRIBUTING.md, linfbp_triton]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default fonts come from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            extensions: [docs/scripts/docstrings.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "^__getitem__$"]
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false  # most are private
            show_root_full_path: false
            show_root_heading: true
            show_source: false

not_in_nav: |
  /examples/
  /LICENSE.md
  /CITATION.cff.md

nav:
  - Start:
      - Overview: index.md
      - linfbp.md
      - Tutorial: tutorial.md
      - methods.md
      - Coming from other libraries: migrating.md
  - Guides:
      - instruments.md
      - scans.md
      - cone.md
      - helical.md
      - iterative.md
      - Projector: projector.md
      - training.md
      - vectors.md
      - files.md
      - troubleshooting.md
      - examples/README.md
  - Reference:
      - conventions.md
      - api.md
      - glossary.md
      - performance.md
      - quality.md
      - model-card.md
      - paper.md
  - Inside:
      - architecture.md
      - kernels.md
      - Extending: extending.md
      - stored.md
      - changelog.md
      - contributing.md
