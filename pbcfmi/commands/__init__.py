"""The jobs behind the commands: build, check, response, sweep and tune."""
