"""One run over many files, shared by the command and the folder dock."""
