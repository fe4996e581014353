"""A trial of derivatives: the float32 gradients of solver layers, against float64 NumPy."""
