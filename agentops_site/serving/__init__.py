"""The parts of `serve`."""
