"""Where a loop settles, and the Lyapunov certificates of its continuous form."""
