"""How an experiment stands, and what that means in words. Every reader of the records asks here."""
