"""The paper's four methods, whose classes differ in h alone."""
