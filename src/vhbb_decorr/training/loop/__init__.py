"""The compiled training loop. Importing these modules imports TensorFlow."""
