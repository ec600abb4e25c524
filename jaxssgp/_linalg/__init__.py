"""Small linear algebra, and array operations on pytrees."""
