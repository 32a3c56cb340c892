"""How an aggregator follows its plan. `tick` observes, decides and applies; `trackers` lists the ways to decide."""
