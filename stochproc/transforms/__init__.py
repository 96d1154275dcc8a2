"""A process in unit coordinates, where it reads ``dZ = b(Z) dt + dW``."""
