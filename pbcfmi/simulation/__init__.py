"""Co-simulating a scenario, and evaluating the run."""
