"""One rule, or one family of rules, in each file."""
