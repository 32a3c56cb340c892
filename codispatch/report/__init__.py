"""Metrics and the HTML page."""
