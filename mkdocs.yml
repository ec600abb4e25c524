site_name: jaxssgp
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy]
extra_css: [tables.css]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
      custom_mathjax_url: ""
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
nav:
  - Home: README.md
  - tutorial.md
  - Guides:
      - forecasting.md
      - fitting.md
      - kernels.md
      - own-kernel.md
      - inputs.md
      - many-series.md
      - research-models.md
      - inside-jax.md
      - counts.md
      - streams.md
      - parallel.md
  - Notebooks:
      - notebooks/1-from-a-kernel-to-a-kalman-filter.ipynb
      - notebooks/2-mauna-loa.ipynb
      - notebooks/3-forecasting-online.ipynb
      - notebooks/4-counts.ipynb
      - notebooks/5-inside-a-larger-model.ipynb
      - notebooks/6-at-scale.ipynb
      - notebooks/7-inputs.ipynb
      - notebooks/8-a-gp-vae.ipynb
      - notebooks/9-changing-noise.ipynb
      - notebooks/10-finding-a-period.ipynb
      - notebooks/11-many-series.ipynb
      - notebooks/12-research-models.ipynb
  - Reference:
      - interface.md
      - reference.md
      - plans.md
      - precision.md
      - speed.md
      - saving.md
      - coming-from.md
      - CHANGELOG.md
  - The insides:
      - method.md
      - architecture.md
      - CONTRIBUTING.md
