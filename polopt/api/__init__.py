"""The public functions: check the arguments, call the floors below, and return their result."""
