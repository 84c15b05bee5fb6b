"""Getting the firmware onto a board: which modules it needs, compiled for its CPU, installed all or nothing."""
