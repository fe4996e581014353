"""Rules for `vmap`. Each of the problems that it maps over is called a lane."""
