"""States in files, and the versions of their format."""
