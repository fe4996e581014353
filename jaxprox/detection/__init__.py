"""Structure detection: finding linear models and quadratics in a plain function, to solve it as a loss."""
