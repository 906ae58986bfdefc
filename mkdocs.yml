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
  features: [navigation.sections, toc.integrate, content.code.copy]

extra_css: [style.css]
hooks: [docs/hooks/formulas.py, docs/hooks/notebooks.py]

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
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 2

nav:
  - Start: [index.md, concepts.md, choosing.md, switching.md]
  - Train a model: [{Tutorial: tutorials/train.md}, training.md, many-variables.md, accelerators.md]
  - Verify forecasts:
      [{Tutorial: tutorials/verify.md}, verification.md, comparing.md, calibration.md, batches.md, tutorials/combine.md]
  - Fit copulas: [{Tutorial: tutorials/copulas.md}, copulas.md, fitting.md, level-sets.md]
  - Measure risk: [risk.md, garch.md, covar-command.md]
  - Scores:
      - scores.md
      - scores/crps.md
      - scores/mcrps.md
      - scores/lpm.md
      - scores/density.md
      - scores/level-sets.md
      - scores/distances.md
      - scores/quantiles.md
      - scores/extremes.md
  - Reference: [glossary.md, families.md, commands.md, files.md]
  - API reference: [api/core.md, api/settings.md, api/applications.md, api/results.md]
  - Background: [mathematics.md, tutorials/tour.md, studies.md, accuracy.md, benchmarks.md, architecture.md]
