"""The fit object, and inference, prediction and display from it."""
