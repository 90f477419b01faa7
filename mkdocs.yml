site_name: torchscale
site_description: Finite-size scaling with Gaussian processes

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from the network

use_directory_urls: false  # so that the pages open from disk, and <img> tags find their files
extra_css: [manual.css]
hooks: [docs/notebooks/mkdocs_hook.py]
exclude_docs: |
  *.py
  __pycache__/
  runs/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Notebooks:
      - From a Monte Carlo run to a published exponent: notebooks/monte-carlo.ipynb
      - The model in torch and Pyro: notebooks/torch-and-pyro.ipynb
      - A scaling law of small language models: notebooks/scaling-law.ipynb
  - How-to:
      - My fit warns, or my errors are too wide: troubleshooting.md
      - Say what you know: assumptions.md
      - Start from time series: series.md
      - Average over disorder: disorder.md
      - Fit several systems: systems.md
      - Cross-check a fit: crosschecks.md
      - Predict a larger training run: training-runs.md
      - Use it in torch and Pyro: training-loop.md
      - Write a scaling law: own-law.md
      - Find an error-correction threshold: threshold.md
      - Run a study of many fits: studies.md
      - Move from another tool: migrating.md
  - Reference:
      - Input: input.md
      - The command: command.md
      - Results: results.md
      - Scaling laws: laws.md
      - Judging a fit: judging.md
      - Glossary: glossary.md
      - API: api.md
  - Method:
      - The model and its inference: method.md
      - Validation: validation.md
      - The 3D Ising model: ising3d.md
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
      pygments_lang_class: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_section_style: list
