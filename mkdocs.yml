site_name: asktell
theme: readthedocs
nav:
  - index.md
  - guide.md
  - spaces.md
  - earlier-results.md
  - steps.md
  - jobs.md
  - command-line.md
  - algorithms.md
  - optuna.md
  - ray.md
  - sklearn.md
  - time-budget.md
  - plots.md
  - benchmarks.md
  - state.md
  - architecture.md
  - api.md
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
