site_name: jaxbounds
nav:
  - index.md
  - gallery.md
  - conventions.md
  - physics.md
  - elasticity.md
  - methods.md
  - images.md
  - volumes.md
  - sweeps.md
  - gpus.md
  - design.md
  - files.md
  - cli.md
  - theory.md
  - Architecture: architecture.md
  - benchmarks.md
  - glossary.md
  - api.md
theme: readthedocs
exclude_docs: make_api.py
validation:
  anchors: warn
