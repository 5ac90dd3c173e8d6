"""A built-in controller as C, printed from the parts that its Python slave runs."""
