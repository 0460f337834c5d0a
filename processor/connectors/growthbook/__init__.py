"""GrowthBook, as version 5.0.1 of its REST API behaves."""
