# Give the nuclei with system.atoms.
name: molecule
