"""`solve` and `Solver`: reading the arguments, the loops that run a solver, and reporting."""
