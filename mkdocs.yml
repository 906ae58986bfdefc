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

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 2

nav:
  - index.md
  - Scoring: [choosing.md, scores.md, families.md, level-sets.md, batches.md, switching.md]
  - Modelling: [training.md, fitting.md, calibration.md, comparing.md, risk.md, accelerators.md]
  - Command line: [commands.md, files.md, studies.md]
  - Background: [mathematics.md, accuracy.md, benchmarks.md, architecture.md]
  - Reference: [api/core.md, api/settings.md, api/applications.md]
