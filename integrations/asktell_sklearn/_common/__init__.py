"""What every other part needs: rows, scores, the clock, and facts about the libraries."""
