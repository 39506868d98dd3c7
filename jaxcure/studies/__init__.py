"""Many fits at once: batches, coverage studies and clusters."""
