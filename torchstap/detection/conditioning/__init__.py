"""What is wrong with a recording, and its repair."""
