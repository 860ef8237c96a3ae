"""What the user asks: models, claims, experiments and the files they come in."""
