"""What any part may need, and none of it is radar: checks, limits, stored files, precision and progress."""
