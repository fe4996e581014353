"""Newton's method for problems that are small enough to factorise."""
