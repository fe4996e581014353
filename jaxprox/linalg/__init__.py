"""Linear algebra from products alone: Krylov solvers, equilibration and estimates of norms."""
