"""What a system may have beyond the paper's model: one file each, with its state and hooks."""
