"""HTTP: the read model, the API and the pages. It decides nothing."""
