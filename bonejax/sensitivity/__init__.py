"""Which parameters matter: near one point, and over ranges."""
