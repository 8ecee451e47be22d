"""Parameters, and the three nouns: models, interventions and scenarios."""
