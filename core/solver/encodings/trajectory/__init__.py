"""Non-Cartesian samples as plain arrays: their transforms, density, sampling checks and error."""
