"""The manual's pictures, made in a real viewer from the plugin's own samples.

Each module lists its scenes in ``SCENES``. A scene is a function of the viewer and of ``dock``,
which opens a dock by its title, and its picture is named after it. A scene that is a generator
gets a picture for each name that it yields.
"""
