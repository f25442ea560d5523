"""`signature`: classes that differ in any scale, orientation or channel, not in h alone."""
