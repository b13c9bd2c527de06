"""Running the model: points in, outputs and failures out."""
