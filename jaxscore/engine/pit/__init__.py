"""The probability integral transform (PIT), in any number of variables."""
