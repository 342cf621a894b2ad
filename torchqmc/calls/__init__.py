"""One Python call for each task. None of them touches a file.

Every call that samples also takes `seed`, `device`, `compile` and `monitor`; see `Runtime`. In place of `psi`
it takes any module from positions `[walkers, electrons, dimension]`, up electrons first, to `(sign, log|psi|)`.
"""
