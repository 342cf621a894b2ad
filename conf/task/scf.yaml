# @package _global_
task: scf
