"""A problem on many small arrays as one on a few vectors, so that its compiled code stays small."""
