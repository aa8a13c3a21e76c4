"""What the commands do, as functions: files in, checkpoints, progress, and results out."""
