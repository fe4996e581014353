"""The trial of trust: random raw problems, with each verdict checked against an independent solution."""
