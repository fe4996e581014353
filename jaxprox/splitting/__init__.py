"""Terms g(Kx) with no cheap prox: the augmented Lagrangian that any method can run inside."""
