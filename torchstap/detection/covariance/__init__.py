"""Models of the background, and fitting them."""
