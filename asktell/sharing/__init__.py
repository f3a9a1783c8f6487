"""One search in one file, for any number of processes."""
