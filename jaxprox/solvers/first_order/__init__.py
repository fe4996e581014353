"""The solver for f + h: the steps of a method, with termination checks between them."""
