"""From a scenario or a model to the plant's FMU."""
