"""The experiments of the papers, with `auto` beside their methods: `python -m benchmarks.experiments`."""
