"""Special functions, quadrature rules and roots: arrays in, arrays out."""
