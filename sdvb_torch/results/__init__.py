"""What a run leaves: its counts, folder, tables and plots. Nothing here simulates."""
