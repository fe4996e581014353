"""Reading a plain function: giving the structure in its program the paths that built-in losses take."""
