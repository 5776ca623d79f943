"""What a run leaves: its settings, counts, folder, tables and plots. Nothing here simulates."""
