site_name: condrisk
site_description: Conditional mean, Value-at-Risk and Expected Shortfall from simulated paths
site_dir: build/site
strict: true
# Each page is a file, so the site also opens without a server.
use_directory_urls: false
exclude_docs: tools/
not_in_nav: source/
hooks: [docs/tools/hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts: the site asks nothing of any other host.
  icon: { logo: material/chart-bell-curve }
  palette: { primary: blue grey, accent: blue }
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/exports.py]
            docstring_style: numpy
            # tests/interface/test_docstrings.py checks the arguments, against the real signatures.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Getting started:
          - choosing.md
          - confidence.md
          - embedding.md
          - examples.md
          - command-line.md
      - Margin and XVA:
          - scenarios.md
          - margin.md
          - xva.md
          - sensitivities.md
          - book.md
          - ore.md
          - backtests.md
      - Learning from paths:
          - nested.md
          - values.md
          - derivatives.md
          - learners.md
          - nets.md
          - revaluation.md
      - Tails:
          - Overview: tails.md
          - General tails: tails-general.md
          - Heavy tails: tails-heavy.md
          - Small samples: tails-small-samples.md
          - Series and diagnostics: tails-series.md
      - In production:
          - saving.md
          - onnx.md
          - Dask: dask.md
          - gpu.md
  - Methodology:
      - The defaults: methodology.md
      - Validation of XVA: validation.md
      - kernels.md
  - Benchmarks:
      - Overview: benchmarks.md
      - accuracy.md
      - robustness.md
      - default-speed.md
      - speed.md
      - Tails: tails-benchmarks.md
      - Dask: dask-benchmarks.md
  - Reference:
      - API:
          - Overview: api.md
          - api-estimators.md
          - api-learners.md
          - api-tails.md
          - api-paths.md
          - api-jobs.md
          - api-errors.md
      - File formats:
          - Tables and cubes: files.md
          - ore-files.md
      - Development:
          - architecture.md
          - contributing.md
