"""Reading archives of forecasts, and the observations that go with them."""
