"""The schema of the study file, as pydantic models. Nothing here imports numpy, so that faults are reported quickly."""
