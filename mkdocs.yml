site_name: jaxprox
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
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
            filters: ["!^(bind|value|apply_prox|fit_metric|is_sparse|least_subgradient|restrict|pool|rules|replace|image|evaluate|gradient_from|pair|gauge|gauged|curvature|matrix|template|start|quadratic|convex|free_gradient|has_.*|aux|lipschitz_bound|begin|iterate|assumptions|drop_momentum|check|metric|renewed|scales|absorb|summands|traits|separable|needs_values|takes_nonconvex|hessian|constant_hessian|unaided|forward|backward|point|completed|prepare|gradient_at|smooth_value|objective|free_intercept|parts|nonconvex|retargeted|finite_everywhere|split|splits|addends|multiplier|is_convex|is_empty|magnitudes)$", "!^_"]
nav:
  - index.md
  - Tasks: [sparse-models.md, functions.md, constraints.md, nonlinear.md, control.md, batches.md, layers.md, images.md, devices.md, jaxopt.md, optax.md, troubleshooting.md]
  - Reference:
      [solving.md, losses.md, terms.md, structured-terms.md, operators.md, methods.md, derivatives.md, stopping.md, internals.md, api.md]
  - Evidence: [trust.md, benchmarks.md, experiments.md]
  - Development: [extending.md, architecture.md]
