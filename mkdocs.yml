site_name: lwdid_formula
site_description: Lee and Wooldridge's rolling difference-in-differences behind one formula
use_directory_urls: false # so that the built site also opens from a folder, without a server

theme:
  name: material
  font: false # the reader's own fonts: a page asks nothing of any other host
  palette:
    primary: blue grey
    accent: indigo
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
    - toc.follow
extra_css:
  - css/manual.css

nav:
  - A worked analysis: index.md
  - Coming from Stata or R: coming-from.md
  - Using it:
      - formula.md
      - data.md
      - files.md
      - results.md
      - plots.md
      - diagnostics.md
      - sensitivity.md
  - The statistics:
      - methods.md
      - inference.md
      - counts.md
      - doses.md
      - sharper.md
      - synthetic.md
      - equivalence.md
      - validation.md
  - Lessons: [] # hooks/lessons.py lists the notebooks here
  - API reference: # hooks/reference.py writes these
      - reference/functions.md
      - reference/fit.md
      - reference/classes.md
      - reference/diagnostics.md
      - reference/data.md
      - reference/errors.md
  - The project:
      - upgrading.md
      - speed.md
      - contributing.md

exclude_docs: |
  hooks/
  *.py
  *.toml
validation:
  omitted_files: warn
  anchors: warn
watch:
  - notebooks

hooks:
  - docs/hooks/mathematics.py
  - docs/hooks/tables.py
  - docs/hooks/examples.py
  - docs/hooks/lessons.py
  - docs/hooks/reference.py

markdown_extensions:
  - admonition
  - attr_list
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false # the options arrive through **options
              warn_missing_types: false
            docstring_section_style: list
            extensions:
              - docs/hooks/docstrings.py
            inherited_members: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
