site_name: nfjax
site_description: Periodic solutions of next generation neural field models, in JAX
theme:
  name: material
  font: false
nav:
  - index.md
  - Using it:
      - models.md
      - own-model.md
      - simulation.md
      - accuracy.md
      - stability.md
      - continuation.md
      - diagrams.md
      - moving.md
      - tori.md
      - linear-response.md
      - fitting.md
      - devices.md
      - networks.md
      - plots.md
      - file-format.md
  - Gallery:
      - gallery/index.md
      - gallery/bumps.md
      - gallery/oscillon.md
      - gallery/wave.md
      - gallery/whole-brain.md
      - gallery/bursting.md
      - gallery/two-parameters.md
      - gallery/ends.md
      - gallery/chimera.md
      - gallery/moving.md
      - gallery/fit.md
      - gallery/evoked.md
      - gallery/spectrum.md
      - gallery/connectivity.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - architecture.md
  - api.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
