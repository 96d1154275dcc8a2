"""The laws of passage times."""
