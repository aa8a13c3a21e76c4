"""Power spectra, model comparison and the statistical crustal spectrum."""
