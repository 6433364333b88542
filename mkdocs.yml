site_name: lwdid_formula
site_description: Lee and Wooldridge's rolling difference-in-differences behind one formula
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
  *.toml
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - formula.md
      - results.md
      - data.md
      - files.md
      - plots.md
      - diagnostics.md
      - coming-from.md
  - The statistics:
      - methods.md
      - inference.md
      - validation.md
  - The project:
      - speed.md
      - contributing.md
