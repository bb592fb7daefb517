"""Tensor grids: their layout over ranks, stencils, and solves by fast diagonalisation."""
