"""What an algorithm supplies, and what carries its points to the ledger and back."""
