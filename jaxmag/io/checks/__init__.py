"""What is guessed from the names of columns, checked against physics."""
