"""What needs NumPyro itself, and so is imported only when `interop` is called."""
