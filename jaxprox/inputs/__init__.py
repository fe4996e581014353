"""Reading and checking what users pass, and the base class that does so for its fields."""
