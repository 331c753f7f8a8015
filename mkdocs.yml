site_name: gcb_torch
site_description: Directions of arrival from sensor arrays, in PyTorch
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # so that the site works offline
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [wide.css]

nav:
  - Home: index.md
  - The first ten minutes: start.md
  - How GCB works: method.md
  - Examples: examples.md
  - Guides:
      - Radio: guides/radio.md
      - Radar: guides/radar.md
      - Microphones: guides/microphones.md
      - Seismic and infrasound: guides/seismic.md
      - A layer in your network: guides/layer.md
      - Training a model: guides/training.md
  - Topics:
      - Conventions: conventions.md
      - Arrays: arrays.md
      - Estimators: estimators.md
      - Refinement and counting: refinement.md
      - When to trust an answer: trust.md
      - Noise that is not white: noise.md
      - Calibration: calibration.md
      - Wideband: wideband.md
      - The command: command.md
      - Files: files.md
      - Gradients: gradients.md
      - Training: training.md
      - Evaluation: evaluation.md
      - Speed: speed.md
      - GPU kernels: triton.md
  - Results:
      - Benchmarks: benchmarks.md
      - The paper: paper.md
  - API reference:
      - Arrays and grids: api/arrays.md
      - Estimators: api/estimators.md
      - Refinements and layers: api/layers.md
      - Functions: api/functions.md
      - Sound: api/sound.md
      - Base classes: api/bases.md
      - gcb_torch.io: api/io.md
      - gcb_torch.simulation: api/simulation.md
      - gcb_torch.evaluation: api/evaluation.md
      - gcb_torch.training: api/training.md

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              # Shapes stand in the text, and the signature gives the types.
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "!^extra_repr$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            line_length: 80
