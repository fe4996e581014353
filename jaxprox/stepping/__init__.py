"""What the methods share: their base, their state, the oracle that they call, and their parts."""
