"""The pages. Each is one function from a visit to the values of one template."""
