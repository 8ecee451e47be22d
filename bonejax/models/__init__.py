"""The published models, one to a file."""
