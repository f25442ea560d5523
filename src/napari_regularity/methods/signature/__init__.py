"""The method `signature`: classes that differ in any scale, orientation or channel."""
