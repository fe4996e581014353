"""The augmented Lagrangian method, for terms g(Kx) that have no cheap prox."""
