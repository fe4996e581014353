"""Terms g(Kx) with no cheap prox: their augmented Lagrangian, and the scales of its rows and variables."""
