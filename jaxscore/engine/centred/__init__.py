"""The centred MCRPS, which extends the paper's MCRPS to any number of variables."""
