"""What a controller knows of its plant: a nominal model, its sensors and its set-points."""
