"""From the text of a formula to columns, and the recipe that replays it."""
