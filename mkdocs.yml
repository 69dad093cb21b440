# The manual as a site: `mkdocs build` writes build/site, and `mkdocs serve` shows it.
site_name: adanrg
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from a disk
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md]

theme:
  name: readthedocs
  highlightjs: false  # the site loads nothing from other hosts
  navigation_depth: 3

hooks:
  - tools/site/repository_pages.py
  - tools/site/formulas.py
  - tools/site/api_source.py
  - tools/site/plain_brackets.py
  - tools/site/style.py

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as where the pages are read as plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {line_anchors: L}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/site/static_values.py]
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

not_in_nav: /source/

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/kondo.md
      - tutorial/mott.md
      - tutorial/own-hamiltonian.md
      - tutorial/superconducting-dot.md
      - tutorial/material.md
      - tutorial/entropy.md
      - tutorial/fit.md
  - Understand:
      - method.md
      - convergence.md
  - Impurities:
      - solver.md
      - models.md
      - results.md
      - superconductors.md
      - phonons.md
      - sweeps.md
      - dots.md
      - vertex.md
  - Lattices:
      - dmft.md
      - materials.md
      - thermodynamics.md
      - ordering.md
  - Running:
      - command-line.md
      - tables.md
      - parallel.md
      - files.md
  - Other codes:
      - host-baths.md
      - hosts/your-own-code.md
      - hosts/triqs.md
      - hosts/solid-dmft.md
      - hosts/dcore.md
      - hosts/edmft.md
      - hosts/nrg-ljubljana.md
      - hosts/w2dynamics.md
      - hosts/edipack.md
  - API reference:
      - api/solver.md
      - api/dmft.md
      - api/interfaces.md
  - Behind the numbers:
      - performance.md
      - paper.md
      - algorithms.md
  - The project:
      - changelog.md
      - contributing.md
