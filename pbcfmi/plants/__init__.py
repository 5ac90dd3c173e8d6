"""The plant's equations, M dz/dt = f(z, u). `library` has the bundled plants."""
