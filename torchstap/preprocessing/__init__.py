"""What is wrong with a recording and how to mend it, and its noise power."""
