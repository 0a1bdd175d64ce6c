site_name: sb3-vac
site_description: Variational Actor-Critic for Stable-Baselines3
strict: true
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, sb3_vac]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - guide.md
      - fine-tuning.md
      - algorithm.md
  - How to:
      - recipes.md
      - from-dqn-and-sac.md
      - troubleshooting.md
      - memory.md
      - actions.md
      - logged-data.md
      - off-policy-evaluation.md
      - zoo.md
      - compare.md
      - finite.md
  - Reference:
      - reference.md
      - baselines.md
      - envs.md
      - api.md
  - Results:
      - results.md
      - logged-results.md
      - divergence.md
      - speed.md
      - paper.md
      - results/tables.md
      - results/finite.md
      - results/README.md
  - Development:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md

extra_css: [site.css]
theme:
  name: material
  font: false  # no requests to other hosts
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs]
          options:
            docstring_style: sphinx
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
