site_name: sionna-ddsp
site_description: Delay-Doppler superimposed pilots and ICI-aware OFDM receivers for Sionna
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
exclude_docs: |
  *.py
  __pycache__/
extra_css: [tables.css]
hooks:
  - docs/mathml.py

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Home: index.md
  - Use a layer in your model:
      - tutorial.md
      - migration.md
      - nr.md
      - keras.md
      - coding.md
      - gpu.md
      - limits.md
  - Compare receivers:
      - studies.md
      - receivers.md
      - channels.md
      - impairments.md
      - best.md
      - study-folders.md
  - Bring your own part: own-parts.md
  - Decode a recording: recordings.md
  - Understand the method:
      - model.md
      - waveforms.md
      - sensing.md
      - architecture.md
  - Look up a result:
      - results.md
      - results/headline.md
      - results/superimposed.md
      - results/nr.md
      - results/channels.md
      - survey.md
      - reproduction.md
      - performance.md
  - Reference:
      - api.md
      - changelog.md

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^options$"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
