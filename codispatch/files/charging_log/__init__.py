"""The reader of charging logs."""
