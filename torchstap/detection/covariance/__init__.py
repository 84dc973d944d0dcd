"""The models of the interference, one to a file, and the choice among them."""
