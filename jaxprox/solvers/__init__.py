"""Whole solves as pure functions: a first-order method, and the solvers that wrap one."""
