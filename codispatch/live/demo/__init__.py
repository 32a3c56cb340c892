"""A synthetic site whose devices speak the real protocols on loopback."""
