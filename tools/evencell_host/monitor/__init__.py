"""The live view of a board, and its log."""
