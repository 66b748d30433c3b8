site_name: spatialcoda
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            heading_level: 3
            preload_modules: [meshes]
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - data.md
  - meshes.md
  - choosing.md
  - checking.md
  - effects.md
  - maps.md
  - command-line.md
  - maximum-likelihood.md
  - examples.md
  - from-r.md
  - model.md
  - approximations.md
  - accuracy.md
  - performance.md
  - architecture.md
  - saved-files.md
  - api.md
