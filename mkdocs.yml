site_name: hitspark
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - measures.md
  - Guides:
      - guides/recommend.md
      - guides/fraud.md
      - guides/retrieval.md
      - guides/nightly.md
  - Algorithms:
      - hitting.md
      - neighbors.md
      - single.md
      - pruning.md
      - screening.md
      - seeds.md
      - links.md
      - recommender.md
      - evaluation.md
      - pairs.md
      - labels.md
      - entities.md
      - walks.md
      - leo.md
  - Data and deployment:
      - input.md
      - time.md
      - running.md
      - cluster.md
      - sizing.md
      - airflow.md
  - Reference:
      - commands.md
      - python.md
      - warnings.md
      - store.md
      - benchmarks.md
      - design.md
