site_name: semimix-jax
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.integrate]
extra_css: [site.css]
hooks: [docs/scripts/hooks.py]
watch: [notebooks, semimix_jax]
exclude_docs: scripts/
not_in_nav: results/
validation:
  anchors: warn
nav:
  - Start: index.md
  - tutorial.md
  - Gallery:
      - gallery.md
      - notebooks/2-rain.md
      - notebooks/3-mixtures-of-regressions.md
      - notebooks/4-single-index.md
      - notebooks/5-multiple-testing.md
      - notebooks/6-mixing-densities.md
      - notebooks/9-zero-inflated-counts.md
      - notebooks/11-splines-and-random-effects.md
      - notebooks/10-groups-and-chains.md
      - notebooks/7-climate-grid.md
      - notebooks/1-tour.md
      - notebooks/8-gradients-and-your-own-family.md
  - Manual:
      - language.md
      - splines.md
      - labels.md
      - densities.md
      - methods.md
      - findings.md
      - inference.md
      - grids.md
      - devices.md
      - saving.md
      - from-r.md
  - Evidence:
      - accuracy.md
      - speed.md
      - limits.md
      - departures.md
      - sources.md
  - Reference:
      - reference.md
      - reference/declaring.md
      - reference/families.md
      - reference/fitting.md
      - reference/fit.md
      - reference/fits.md
      - reference/results.md
      - reference/programs.md
  - Inside:
      - architecture.md
      - internals.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            members_order: source
