"""`solve` and `path`: input checks, the loop, derivatives, batching and working sets."""
