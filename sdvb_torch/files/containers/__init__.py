"""One reader for each kind of file. Each lists what a file holds, and reads no array until asked."""
