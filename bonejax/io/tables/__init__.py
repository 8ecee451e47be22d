"""Reading users' tables: measurements, and the points of a sweep."""
