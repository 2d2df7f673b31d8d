"""Trial spaces. Each takes a layout and gives an upper tensor."""
