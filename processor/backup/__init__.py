"""A namespace in a folder, and back."""
