"""The file layer under saved spaces, checkpoints and results."""
