"""What every floor needs in order to run: errors, compiling, and workers."""
