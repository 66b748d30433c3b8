"""Triangular meshes: outlines, quality triangulation, finite-element matrices, projection."""

from meshes.build import build_mesh
from meshes.errors import MeshError
from meshes.mesh import Mesh

__all__ = ["Mesh", "MeshError", "build_mesh"]
