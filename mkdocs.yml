site_name: tvtorch
theme: readthedocs
nav:
  - Home and installation: index.md
  - Starting:
      - Choosing a model: models.md
      - Troubleshooting: troubleshooting.md
      - Upgrading: upgrading.md
  - Your own images:
      - Commands and functions: command-line.md
      - Files and large images: files.md
      - Denoising real images: denoising.md
      - The learned restorer: restorer.md
      - Shaken photographs: blind.md
      - Scans and series: scans.md
  - Layers:
      - Conventions: conventions.md
      - Operators and data terms: operators.md
      - The trained regulariser: ridge.md
      - How the solvers work: solvers.md
  - Networks:
      - Learning: learning.md
      - Gradients and memory: gradients.md
      - As a torch module: torch.md
      - GPUs: gpu.md
  - Evidence:
      - Benchmarks: benchmarks.md
      - Reproductions: reproductions.md
      - Bibliography: bibliography.md
  - Extending:
      - Adding a model: adding-a-model.md
      - API reference: reference.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_", "!^extra_repr$"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
