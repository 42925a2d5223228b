site_name: skpharmaco
strict: true
theme:
  name: material
  font: false  # Nothing is loaded from the network.
  palette:
    primary: teal
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
    - toc.follow
extra_css: [theme/site.css]
extra_javascript: [theme/fit.js]
hooks: [docs/theme/formulas.py, docs/theme/tables.py]
exclude_docs: |
  __pycache__/
  /figures/
  /theme/*.py
  /tutorials/mg_execution_times.md
markdown_extensions:
  - admonition
  - def_list
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - gallery:
      examples_dirs: examples
      gallery_dirs: docs/tutorials
      filename_pattern: '(?<!run_study)\.py$'  # That script needs arguments.
      plot_gallery: !ENV [RUN_TUTORIALS, true]
      run_stale_examples: true  # An unchanged script's output may change with the library.
      abort_on_example_error: true
      capture_repr: []
      download_all_examples: false
      min_reported_time: 3600
      within_subsection_order: FileNameSortKey
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            extensions: [docs/theme/docstring_links.py]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start: [index.md, worked-study.md, choosing-a-design.md, rehearsal.md, from-r-and-stata.md]
  - Tutorials: tutorials
  - Data: [records.md, observation.md, codes.md, files.md, omop.md, dataframe-plugin.md, who-is-studied.md, simulated-extract.md, sampling-controls.md, dask.md]
  - Designs:
      - exposure.md
      - sccs.md
      - sccs-exposure.md
      - event-dependent-sccs.md
      - smooth-sccs.md
      - many-drugs.md
      - case-crossover.md
      - case-time-control.md
      - sequence-symmetry.md
      - active-comparators.md
      - new-user-cohort.md
      - case-control.md
      - waiting-time.md
      - trend-in-trend.md
      - conditional-logistic.md
  - How often: [rates.md, monitoring.md]
  - Results: [results.md, window-search.md, bootstrap.md, screening.md, pooling.md, diagnostics.md, plots.md, reports.md]
  - Validation:
      - validation.md
      - validation/stress.md
      - validation/sccs.md
      - validation/case-crossover.md
      - validation/sequence-symmetry.md
      - validation/active-comparators.md
      - validation/new-user-cohort.md
      - validation/case-control.md
      - validation/trend-in-trend.md
      - validation/calibration.md
      - validation/pooling.md
      - validation/monitoring.md
      - validation/diagnostics.md
      - validation/rehearsal.md
      - validation/omop.md
      - validation/who-is-studied.md
      - validation/simulated-extract.md
  - Performance: performance.md
  - API:
      - api/index.md
      - api/records.md
      - api/files.md
      - api/steps.md
      - api/dataframe-plugin.md
      - api/sccs.md
      - api/event-dependent-sccs.md
      - api/case-crossover.md
      - api/sequence-symmetry.md
      - api/active-comparators.md
      - api/new-user-cohort.md
      - api/case-control.md
      - api/waiting-time.md
      - api/trend-in-trend.md
      - api/searching.md
      - api/rehearsal.md
      - api/results.md
      - api/plotting.md
      - api/datasets.md
      - api/exceptions.md
      - api/schemas.md
  - Reference: [glossary.md, references.md, schemas.md, upgrading.md, contributing.md, architecture.md]
