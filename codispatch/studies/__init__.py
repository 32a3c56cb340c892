"""From a study to its results: preparation, the run and the results folder."""
