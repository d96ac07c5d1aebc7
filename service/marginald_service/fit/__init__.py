"""`marginald fit`: a client for the shell, whose model is a program or a registered model."""
