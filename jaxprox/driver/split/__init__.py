"""The driver's parts for a problem with terms that are split off: its start, its verdict and its result."""
