"""Choosing the weight of a penalty: `lambda_max`, `path` and `cross_validate`."""
