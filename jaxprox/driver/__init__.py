"""`solve` and `path`: input checks, the loop, derivatives, batches and working sets."""
