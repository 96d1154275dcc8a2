"""`ExactStepper`. A walk proposes boxes and rungs, within regions and between walls."""
