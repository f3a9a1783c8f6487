"""The Gaussian-process model of the results, which BayesOpt, `advice` and the plots read."""
