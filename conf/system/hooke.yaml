name: hooke
kind: hooke
