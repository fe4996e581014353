"""Users' Python functions as programs that can be compared and cached, on any devices."""
