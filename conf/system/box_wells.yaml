name: box_wells
kind: box_wells
