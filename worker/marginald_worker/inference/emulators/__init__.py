"""Free stand-ins for the model, fitted to the paid points once for each fold."""
