site_name: jaxsde
strict: true
use_directory_urls: false # so that site/index.html works without a server
theme:
  name: readthedocs
  navigation_depth: 3

nav:
  - Home: index.md
  - coming-from.md
  - By job:
      - first-fit.md
      - forecasting.md
      - identification.md
      - responses.md
      - sensors.md
      - nonlinear.md
      - many-series.md
      - tracking.md
      - monte-carlo.md
      - gpu.md
      - paper.md
  - Fitting:
      - models.md
      - methods.md
      - filters.md
      - uncertainty.md
      - bayesian-optimisation.md
  - Shell and files:
      - command-line.md
      - files.md
      - saved-files.md
  - Reference:
      - api.md
      - algorithms.md
      - precision.md
      - performance.md
      - benchmarks.md
      - upgrading.md
      - architecture.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_attribute_values: false
            show_labels: false
            show_if_no_docstring: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              # One entry may describe several arguments, as in "lower, upper: bounds".
              warn_unknown_params: false
              warn_missing_types: false
              returns_named_value: false
              returns_multiple_items: false
