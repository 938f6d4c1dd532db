site_name: tapebraid
use_directory_urls: false
theme:
  name: readthedocs
exclude_docs: |
  /hooks.py
  /list_supported.py
  /pictures/draw.py
  __pycache__/
not_in_nav: |
  /study/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Tutorials: [tutorial.md, fitting.md]
  - How to:
      - steps.md
      - loops.md
      - grids.md
      - solves.md
      - adjoints.md
      - choosing.md
      - optimisation.md
      - mpi.md
      - frameworks.md
      - methods.md
      - tape.md
  - Explanation: [how-it-works.md, accuracy.md, performance.md, paper.md]
  - Reference: [reference.md, supported.md, errors.md, restart-files.md, xbraid.md]
  - CONTRIBUTING.md
