"""Time to a given, independently checked accuracy, against other solvers in the same run."""
