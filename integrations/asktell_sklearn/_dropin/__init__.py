"""The search that `RandomizedSearchCV` would do, with an optimizer to choose the candidates."""
