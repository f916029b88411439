site_name: semimix-jax
theme: readthedocs
nav:
  - index.md
  - language.md
  - splines.md
  - labels.md
  - methods.md
  - densities.md
  - inference.md
  - grids.md
  - saving.md
  - departures.md
  - accuracy.md
  - speed.md
  - limits.md
  - from-r.md
  - architecture.md
  - reference.md
  - sources.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
