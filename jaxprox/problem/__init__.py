"""The problem f + h: the bases of its two parts, and its variable."""
