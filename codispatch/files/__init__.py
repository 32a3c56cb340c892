"""Readers for users' files: studies, series and charging logs."""
