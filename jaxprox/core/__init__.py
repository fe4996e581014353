"""What every other part stands on: the problem, the line search, the stopping rule and the result."""
