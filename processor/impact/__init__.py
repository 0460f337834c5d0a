"""What the wins add up to, and what stopping has saved. These are estimates for people: no decision depends on them."""
