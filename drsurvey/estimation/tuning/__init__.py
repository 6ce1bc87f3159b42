"""The path of penalties, and the choice among them."""
