"""Read, clean and describe frames from files. NaN in a frame means that the cell carries no evidence."""
