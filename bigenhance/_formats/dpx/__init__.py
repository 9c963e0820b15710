"""DPX, and Cineon, its forerunner."""
