"""From measured planes to classes, labels and regions."""
