"""HTTP: the read model, its JSON API and the pages."""
