"""From columns of text to nanoseconds."""
