"""A model compiled to machine code, and solved with its sensitivities."""
