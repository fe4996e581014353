"""The scales of the variables: measuring them, and stepping in them."""
