"""Rules that read the ledger, and advise stopping a trial or the whole search."""
