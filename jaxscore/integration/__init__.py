"""Ways to take the integrals. Each works on one forecast; the scores batch them."""
