"""Turn what the agents recorded into the tables, the summary and the warnings of a run."""
