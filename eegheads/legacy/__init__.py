"""Functions that only programs of earlier releases call. `utils.moved` leads here, and nothing else does."""
