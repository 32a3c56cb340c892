"""Charts and maps as SVG geometry."""
