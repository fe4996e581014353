"""The rules for `vmap`. Each of its problems is called a lane."""
