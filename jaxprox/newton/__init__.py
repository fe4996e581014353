"""The semismooth Newton step. `method="newton"` takes it, and so does the polish before a derivative."""
