site_name: mfoml_torch
site_description: Solve and learn mean-field games in PyTorch
strict: true
hooks: [docs/hooks.py]
watch: [README.md, mfoml_torch]
exclude_docs: |
  hooks.py
  requirements.txt
  __pycache__/

nav:
  - Home: index.md
  - model.md
  - Tutorials:
      - tutorials/solve.md
      - tutorials/learn.md
      - tutorials/real_states.md
      - tutorials/fit.md
      - tutorials/continuous.md
      - tutorials/shocks.md
  - Recipes:
      - recipes/own_simulator.md
      - recipes/own_solver.md
      - recipes/best_response.md
      - recipes/toll_network.md
      - recipes/clearing_price.md
      - recipes/calibration.md
      - recipes/counterfactual.md
      - recipes/several_equilibria.md
  - Guides:
      - games.md
      - gallery.md
      - solving.md
      - shocks.md
      - learning.md
      - continuous.md
      - estimators.md
      - gradients.md
      - logs.md
      - choices.md
      - nash_conv.md
      - other_libraries.md
      - command_line.md
      - limits.md
      - methods.md
  - Reference:
      - reference.md
  - Results:
      - experiments.md
      - benchmarks.md
  - Project:
      - architecture.md
      - contributing.md
      - references.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer]
extra_css: [site.css]
extra:
  generator: false
  polyfills: [assets/iframe-worker.js]  # from hooks.py; by this name, the offline plugin fetches none

markdown_extensions:
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: []}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            filters: ["!^_", "!^extra_repr$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 88
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_bases: true
            show_source: false
