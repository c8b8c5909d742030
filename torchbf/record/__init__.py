"""What a run has asked and paid: rows, events, checkpoints and earlier data."""
