"""Random linear coding: field kernels, encoder and decoder."""
