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
  - benchmarks.md
  - api.md
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
