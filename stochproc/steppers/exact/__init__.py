"""The exact stepper. Read `step.py` first, beside the manual's page on the exact step."""
