"""`DossSussmann`. Kernels fill a track with exits of the noise and flows between them."""
