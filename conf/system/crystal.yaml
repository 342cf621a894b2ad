# @package _global_
# Give system.structure, or system.cell and system.atoms.
system:
  name: crystal
  kind: crystal

# A step costs far more than a molecule's, and equilibration is paid for each walker.
optimize:
  walkers: 480
vmc:
  walkers: 480
dmc:
  walkers: 480
