"""CoDistFlow (Stai et al. 2020, section 5): one plan for many scenarios, within the limits of the network."""
