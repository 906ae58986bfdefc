"""Reading the rounds of the ECB Survey of Professional Forecasters, and the outcomes."""
