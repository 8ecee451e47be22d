"""What can be done to the bone, one intervention to a file."""
