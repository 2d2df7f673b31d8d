"""What a kind of wave makes of the materials, and of the two upper tensors."""
