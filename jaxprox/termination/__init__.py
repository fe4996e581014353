"""The stopping rule: when a certificate is small enough, and when it will get no smaller."""
