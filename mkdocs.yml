site_name: jaxscore
site_description: Scores for multivariate probabilistic forecasts and their level sets, in JAX
strict: true
use_directory_urls: false
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [style.css]
hooks: [docs/hooks/formulas.py]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      block_syntax: [dollar]
      inline_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 2

nav:
  - Start: [index.md, choosing.md, switching.md]
  - Train a model: [training.md, accelerators.md]
  - Verify forecasts: [batches.md, calibration.md, comparing.md, verification.md]
  - Fit copulas and extremes: [fitting.md, level-sets.md]
  - Systemic risk: [risk.md, garch.md, covar-command.md]
  - Reference: [scores.md, families.md, commands.md, files.md, api/core.md, api/settings.md, api/applications.md]
  - Background: [mathematics.md, studies.md, accuracy.md, benchmarks.md, architecture.md]
