"""The Faust worker, and the small parent that keeps it running."""
