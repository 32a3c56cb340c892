"""Results folders and checkpoints."""
