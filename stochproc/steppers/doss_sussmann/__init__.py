"""`DossSussmann`. Kernels fill a buffer with exits of the noise and flows between them."""
