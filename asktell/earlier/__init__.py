"""Earlier results: tables of this problem, and studies of related ones."""
