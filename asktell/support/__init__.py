"""What every layer uses: arrays, argument checks, plain records and BLAS threads."""
