"""Workers as jobs of Slurm, PBS and their like."""
