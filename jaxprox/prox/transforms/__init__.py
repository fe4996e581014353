"""The prox calculus: new terms from old, each with an exact proximal map."""
