"""The fit: a study joined with the numerics (`Analysis`), and its row-free `Record`."""
