"""The types that pass between the stages of the loop."""
