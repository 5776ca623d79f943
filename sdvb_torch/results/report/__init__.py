"""Tables, plots and TensorBoard logs."""
