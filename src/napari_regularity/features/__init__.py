"""What is measured in each cell, for a method to tell classes by."""
