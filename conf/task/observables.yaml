# @package _global_
task: observables
