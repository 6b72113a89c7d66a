site_name: eegheads
site_description: Adapt EEG foundation models, with swappable heads, subject adapters and honest scores
strict: true
hooks: [docs/site/hook.py]
exclude_docs: |
  site/*.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, eegheads, model_cards, recipes, adapters]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # a web font would be fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey, accent: indigo}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey, accent: indigo}
extra_css: [site/style.css]
extra:
  generator: false
  polyfills: [site/iframe-worker.js]  # under this name, it replaces the one that `offline` would fetch

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-,:;=()\[\]"/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# The hook adds index.md from the README, contributing.md, and the model cards.
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/motor-imagery.md
      - tutorials/diagnosis.md
      - tutorials/seizures.md
      - tutorials/own-head.md
      - tutorials/outside-cohort.md
  - Manual:
      - your-data.md
      - clinical-studies.md
      - whole-recordings.md
      - choosing-a-head.md
      - controls.md
      - foundation-models.md
      - new-person.md
      - new-recordings.md
      - context.md
      - live.md
      - sharing.md
      - scaling-up.md
      - other-tools.md
      - plugins.md
      - methods.md
      - benchmarks.md
  - Reference:
      - reference/commands.md
      - reference/recipes.md
      - reference/settings.md
      - reference/parts.md
      - reference/checkpoints.md
      - saved-format.md
      - Python API:
          - reference/api-data.md
          - reference/api-training.md
          - reference/api-models.md
          - reference/api-parts.md
          - reference/api-tasks.md
          - reference/api-other-tools.md
  - Model cards: []
  - Development:
      - architecture.md
      - contributing.md
