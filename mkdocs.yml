site_name: asktell
theme: readthedocs
nav:
  - index.md
  - Start: [installation.md, tutorial.md, troubleshooting.md]
  - How to:
      - steps.md
      - noise.md
      - objectives.md
      - constraints.md
      - workers.md
      - resuming.md
      - earlier-results.md
      - command-line.md
      - time-budget.md
  - Other libraries: [migrating.md, optuna.md, ray.md, sklearn.md, frameworks.md]
  - Reference: [guide.md, spaces.md, algorithms.md, plots.md, api.md]
  - Benchmarks:
      - benchmarks.md
      - benchmarks/tuning.md
      - benchmarks/models.md
      - benchmarks/overhead.md
      - benchmarks/search.md
  - Inside: [sources.md, state.md, architecture.md]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., integrations]
          options:
            filters: ["!^_"]
            force_inspection: true  # constructors take their signatures from their settings
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
