"""Special functions, quadrature rules and root finders, which know nothing of forecasts."""
