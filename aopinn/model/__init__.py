"""What the user declared: expressions, noise, the immutable model, and its file."""
