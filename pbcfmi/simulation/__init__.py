"""Co-simulating a scenario, and judging the run."""
