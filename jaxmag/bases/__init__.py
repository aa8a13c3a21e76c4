"""Parameters to field vectors: monopoles, harmonics, tesseroids and cap harmonics."""
