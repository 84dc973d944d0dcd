"""What is wrong with a cube."""
