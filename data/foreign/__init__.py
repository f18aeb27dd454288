"""Other tools' files and functions, read as solutions; and our solutions in their formats."""
