site_name: jaxprox
theme:
  name: material
  font: false
exclude_docs: |
  figures/*.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            force_inspection: true  # the constructors are generated, so only the live classes show them
            show_bases: false
            filters: ["!^(bind|value|apply_prox|fit_metric|is_sparse|least_subgradient|restrict|pool|rules|replace|image|evaluate|gradient_from|pair|gauge|gauged|curvature|matrix|template|start|quadratic|convex|free_gradient|has_.*|aux|lipschitz_bound|begin|iterate|assumptions|drop_momentum|check|metric|renewed|scales|absorb|summands|traits|separable|needs_values|takes_nonconvex|hessian|constant_hessian|unaided|forward|backward|point|completed|prepare|gradient_at|smooth_value|objective|free_intercept|parts|nonconvex|split|splits|addends|multiplier|is_convex|is_empty|magnitudes)$", "!^_"]
nav:
  - index.md
  - solving.md
  - functions.md
  - methods.md
  - losses.md
  - terms.md
  - structured-terms.md
  - constraints.md
  - operators.md
  - derivatives.md
  - batches.md
  - extending.md
  - jaxopt.md
  - optax.md
  - trust.md
  - benchmarks.md
  - experiments.md
  - architecture.md
  - api.md
