"""Find the header, the labels and the values in a table of text cells."""
