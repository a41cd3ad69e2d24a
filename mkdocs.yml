site_name: polars-npq
site_description: Nonparametric, distribution-level statistics for polars
exclude_docs: "*.py"
nav:
  - Getting started: index.md
  - Tutorial: tutorial.md
  - Methods:
      - Quantiles: quantiles.md
      - Estimates and comparisons: estimates.md
      - Do the groups differ?: equality.md
      - Comparing like with like: balance.md
      - Fractile groups: fractiles.md
      - Goodness of fit: cpit.md
      - Randomized response: randomized-response.md
      - Density ratio: tilt.md
      - Sequential estimation: sequential.md
  - Surveys: surveys.md
  - Tables for print: tables.md
  - Charts: charts.md
  - Confidence limits: limits.md
  - How far to trust it: trust.md
  - Large data: scale.md
  - Coming from other tools: coming-from.md
  - The papers: papers.md
  - Reference: reference.md
  - Project:
      - Performance: performance.md
      - Architecture: architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
            heading_level: 4
            inherited_members: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
