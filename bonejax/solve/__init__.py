"""The pure verbs: time courses, steady states and the PTH angle."""
