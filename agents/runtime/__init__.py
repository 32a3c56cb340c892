"""Where the agents run: the loop of rounds, Ray actors, and recovery from their faults."""
