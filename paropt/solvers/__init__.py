"""One method a file, and the table of their names."""
