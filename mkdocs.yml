site_name: jcc-pyomo
site_description: Joint chance constraints for Pyomo, with optimal power flow
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder

theme:
  name: material
  font: false  # fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.tabs, toc.integrate]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [scripts/site_links.py, scripts/site_math.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., networks, solvers]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: [dataclasses, scripts/site_signatures.py]
            filters:  # private names, and members that serve Pyomo or the package itself
              - "!^_"
              - "!^(construct|build_member|follow_key|refuse_changed_index|update_after_discretization)$"
              - "!^(checked_distribution|in_own_order|present_keys|printed_table|from_split)$"
              - "!^(noted|extending|rows_are_exact)$"
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - questions.md
      - glossary.md
      - alternatives.md
      - upgrading.md
  - Tutorials:
      - tutorials/first-model.md
      - tutorials/own-ac-model.md
      - tutorials/feeder.md
      - tutorials/pglib.md
      - tutorials/meters.md
      - tutorials/paper.md
      - examples.md
  - Models:
      - modelling.md
      - certificates.md
      - truth.md
      - method.md
      - rivals.md
      - learning.md
      - compatibility.md
  - Grids:
      - Dispatch a grid:
          - opf.md
          - parts.md
          - formulations.md
          - ac.md
          - transmission.md
          - envelopes.md
      - Bring a network:
          - networks.md
          - three-phase.md
          - controls.md
  - Meter data:
      - profiles.md
      - studies.md
      - forecasts.md
      - operation.md
      - results.md
  - Solvers:
      - solvers.md
      - benchmarking.md
  - Measurements:
      - measurements/corpus.md
      - measurements/methods.md
      - measurements/learning.md
      - measurements/grids.md
      - measurements/studies.md
      - measurements/performance.md
  - Internals:
      - internals/architecture.md
      - internals/optimal.md
      - internals/bounds.md
      - internals/solvers.md
      - internals/grids.md
      - internals/forecasts.md
  - API:
      - api/chance.md
      - api/opf.md
      - api/networks.md
      - api/study.md
      - api/risk.md
      - api/solvers.md
  - Contribute:
      - extending.md
      - development.md
