"""What interpreters map: derivatives of a model's field, and its reduction to the pole."""
