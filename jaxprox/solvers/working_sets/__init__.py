"""Working sets: `auto` on a few columns at a time, with the certificate taken on all of them."""
