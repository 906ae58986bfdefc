"""Reading daily prices, and turning them into returns."""
