"""The study file, as pydantic models. Nothing here imports numpy, so that faults show at once."""
