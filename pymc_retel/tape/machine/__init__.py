"""The compiled code that runs a tape.

An *adjoint* is the derivative of the tape's last result by an array. Every array is padded to
whole lanes. One of size 1 repeats its value in all lanes, and its adjoint is their sum.
"""
