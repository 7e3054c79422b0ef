"""What compressed sensing and its noise have in common, whatever the prior."""
