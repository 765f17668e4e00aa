"""The jobs: scan → sinogram → solve → volume, and the searches that reconstruct."""
