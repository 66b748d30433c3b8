"""The hyperparameters: starts, modes and integration."""
